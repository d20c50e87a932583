"""The forward pass: a pre-norm decoder over packed tokens, on one form of the kernels."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import torch

from ecusum_fast.kernels.attention.paging import LayerCache, PagedBatch
from ecusum_fast.kernels.convolution.inputs import Taps
from ecusum_fast.kernels.embedding.reference import Tables
from ecusum_fast.kernels.forms import Kernels
from ecusum_fast.kernels.linear.packed import PackedKind
from ecusum_fast.kernels.linear.weights import Linear, Table
from ecusum_fast.kernels.recurrence.inputs import Heads
from ecusum_fast.kernels.rotary.inputs import HeadNorm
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
        """Whether a CUDA graph can hold it."""

    def forward(self, tokens: PackedTokens, caches: Sequence[LayerCache]) -> torch.Tensor: ...


def carries_of(network: AnyNetwork) -> Sequence[Carry]:
    """A network of attention alone need not say so."""
    return getattr(network, "carries", ())


def with_kernels(network: AnyNetwork, kernels: Kernels) -> AnyNetwork:
    return replace(network, kernels=kernels)  # type: ignore[type-var]


def rows_of(x: Any, rows: torch.Tensor) -> Any:
    """Of a tensor, or of the CPU kernels' array."""
    return x[rows if torch.is_tensor(x) else rows.numpy()]


class Norm(NamedTuple):
    weight: torch.Tensor
    bias: torch.Tensor | None
    eps: float


@dataclass(frozen=True)
class Layer:
    attention_norm: Norm
    qkv: Linear
    head_norm: HeadNorm | None
    scale: float
    output: Linear
    mlp_norm: Norm
    up: Linear  # the gate and the up projection, if the network is gated
    down: Linear
    window: int = 0


@dataclass(frozen=True)
class Network:
    kernels: Kernels
    shape: Shape
    dtype: torch.dtype  # of the dense weights and the cache
    embeddings: torch.Tensor | Table
    position_embeddings: torch.Tensor | None
    frequencies: torch.Tensor | None  # float32 [head dim / 2], for rotary positions
    amplitude: float  # of the rotary cosines and sines
    gated: bool
    layers: Sequence[Layer]
    final_norm: Norm
    head: Linear
    capturable = True
    carries = expert_products = ()

    @property
    def device(self) -> torch.device:
        return self.embeddings.device

    @cached_property
    def attentions(self) -> Sequence[Attention]:
        heads = self.shape.heads, self.shape.kv_heads, self.shape.head_dim
        return [Attention(*heads, layer.scale, layer.window) for layer in self.layers]

    def forward(self, tokens: PackedTokens, caches: Sequence[LayerCache]) -> torch.Tensor:
        """Write the tokens to the caches, and return logits [sampled tokens, shape.logits]."""
        k = self.kernels
        tables = Tables(self.embeddings, self.position_embeddings, self.frequencies, self.amplitude)
        # Between here and the logits, activations are whatever this form's kernels pass on.
        x, residual, angles = k.embed(tokens.token_ids, tokens.positions, tables)
        for layer, cache in zip(self.layers, caches, strict=True):
            x, residual = k.norm(x, residual, *layer.attention_norm)
            query = k.rotary(layer.qkv(x), angles, layer.head_norm, cache, tokens.cells)
            x = k.attention(query, cache, tokens.paging, layer.scale, window=layer.window)
            x = x.reshape(query.shape[0], -1)
            if tokens.sampled is not None and layer is self.layers[-1]:
                # The caches are complete, so the other tokens have no further use.
                if not len(tokens.sampled):
                    return torch.as_tensor(x).new_empty((0, self.shape.logits))
                x, residual = rows_of(x, tokens.sampled), rows_of(residual, tokens.sampled)
            x, residual = k.norm(layer.output(x), residual, *layer.mlp_norm)
            x = layer.down(k.activation(layer.up(x), self.gated))
        return torch.as_tensor(self.head(k.norm(x, residual, *self.final_norm)[0]))
