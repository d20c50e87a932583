"""What the engine gives to a forward pass, and what it asks of one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import torch

from ecusum_fast.kernels.attention.paging import LayerCache, PagedBatch
from ecusum_fast.kernels.convolution.inputs import Taps
from ecusum_fast.kernels.forms import Kernels
from ecusum_fast.kernels.linear.packed import PackedKind
from ecusum_fast.kernels.recurrence.inputs import Heads
from ecusum_fast.kernels.support.runs import Memory, Runs


@dataclass(frozen=True)
class PackedTokens:
    """One step's tokens from all sequences, back to back. The tensors are int32."""

    token_ids: torch.Tensor
    positions: torch.Tensor
    cells: torch.Tensor  # where each token's key and value go; -1 for padding
    paging: PagedBatch
    sampled: torch.Tensor | None  # the tokens whose logits are wanted; None for all
    runs: Runs | None = None  # for a network that carries a state
    memories: Sequence[Memory] = ()  # one for each of its `carries`


@dataclass(frozen=True)
class Shape:
    hidden: int
    intermediate: int
    heads: int
    kv_heads: int
    head_dim: int
    logits: int  # the padded vocabulary
    max_positions: int
    experts: bool = False  # whether a token reads only some of the weights
    gated: bool = True  # whether an MLP has a gate beside its up projection
    narrowing: float = 1.0  # the size of the weights as they are held, over their dense size


@dataclass(frozen=True)
class Attention:
    """One layer's. A `window` or a `softcap` of 0 is none."""

    heads: int
    kv_heads: int
    head_dim: int
    scale: float
    window: int = 0
    softcap: float = 0.0
    sinks: bool = False


Carry = Taps | Heads
"""The sizes of an operation that carries a state from token to token."""


@dataclass(frozen=True)
class ExpertProduct:
    """The sizes of one expert's part in a grouped product."""

    outputs: int
    inputs: int
    biased: bool = False
    packed: bool = False  # as MXFP4
    kind: PackedKind | None = None  # in the common packed layout


class AnyNetwork(Protocol):
    """What the engine asks of a forward pass."""

    @property
    def kernels(self) -> Kernels: ...
    @property
    def shape(self) -> Shape: ...
    @property
    def dtype(self) -> torch.dtype: ...
    @property
    def device(self) -> torch.device: ...
    @property
    def attentions(self) -> Sequence[Attention]: ...
    @property
    def carries(self) -> Sequence[Carry]:
        """In the order of their calls."""

    @property
    def expert_products(self) -> Sequence[ExpertProduct]: ...
    @property
    def capturable(self) -> bool:
        """Tell whether a CUDA graph can hold it."""

    def forward(self, tokens: PackedTokens, caches: Sequence[LayerCache]) -> torch.Tensor: ...


def with_kernels(network: AnyNetwork, kernels: Kernels) -> AnyNetwork:
    return replace(network, kernels=kernels)  # type: ignore[type-var]


class Norm(NamedTuple):
    weight: torch.Tensor
    bias: torch.Tensor | None
    eps: float
