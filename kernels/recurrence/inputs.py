"""The sizes, the weights and the tokens of a recurrence."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch

from ecusum_fast.kernels.support.runs import whole_vectors

NORM_EPS = 1e-6  # under the root of a query's or a key's length


@dataclass(frozen=True)
class Heads:
    """A value head has a state of `value_dim` by `key_dim`. Neighbours share a key head.

    A row of the log is a token's keys, then its updates, then its decays.
    """

    key_heads: int
    value_heads: int
    key_dim: int
    value_dim: int
    delta: bool = True  # if not, it is Mamba-2

    @property
    def keys(self) -> int:
        return self.key_heads * self.key_dim

    @property
    def values(self) -> int:
        return self.value_heads * self.value_dim

    @property
    def state_size(self) -> int:
        return self.value_heads * whole_vectors(self.value_dim) * self.key_dim

    @property
    def log_size(self) -> int:
        return whole_vectors(self.keys + self.values + self.value_heads)


class Rule(NamedTuple):
    """The tensors are float32 [value heads]."""

    sizes: Heads
    rate: torch.Tensor  # -exp(A_log)
    bias: torch.Tensor  # of the step
    skip: torch.Tensor | None = None  # Mamba-2's D
    limits: tuple[float, float] = 0.0, math.inf  # of the step


class Tokens(NamedTuple):
    """Each is [tokens, columns], with the heads side by side. Their rows need not touch."""

    query: torch.Tensor  # Mamba-2's C
    key: torch.Tensor  # its B
    value: torch.Tensor  # its x
    step: torch.Tensor  # its dt, or the delta rule's a
    strength: torch.Tensor | None = None  # the delta rule's b
