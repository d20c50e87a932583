"""The sizes and the weights of a convolution."""

from dataclasses import dataclass
from typing import NamedTuple

import torch

from ecusum_fast.kernels.support.runs import whole_vectors


@dataclass(frozen=True)
class Taps:
    """A state is the last `width - 1` inputs, oldest first. A row of the log is one input."""

    channels: int
    width: int
    biased: bool = False
    silu: bool = True

    @property
    def log_size(self) -> int:
        return whole_vectors(self.channels)

    @property
    def state_size(self) -> int:
        return max(1, self.width - 1) * self.log_size


class Filter(NamedTuple):
    weight: torch.Tensor  # float32 [width, channels]; the last row is for the token itself
    bias: torch.Tensor | None  # float32 [channels]
    silu: bool

    @property
    def sizes(self) -> Taps:
        return Taps(self.weight.shape[1], len(self.weight), self.bias is not None, self.silu)
