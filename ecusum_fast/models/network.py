"""The forward pass: a pre-norm decoder over packed tokens, on one form of the kernels."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import torch

from ecusum_fast.kernels.attention.paging import LayerCache, PagedBatch
from ecusum_fast.kernels.embedding.reference import Tables
from ecusum_fast.kernels.forms import Kernels
from ecusum_fast.kernels.linear.weights import Linear
from ecusum_fast.kernels.rotary.inputs import HeadNorm


@dataclass(frozen=True)
class PackedTokens:
    """One step's tokens from all sequences, back to back. The tensors are int32."""

    token_ids: torch.Tensor
    positions: torch.Tensor
    cells: torch.Tensor  # where each token's key and value go; -1 for padding
    paging: PagedBatch
    sampled: torch.Tensor | None  # the tokens whose logits are wanted; None for all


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


@dataclass(frozen=True)
class Attention:
    """One layer's. A `window` or a `softcap` of 0 is none."""

    heads: int
    kv_heads: int
    head_dim: int
    scale: float
    window: int = 0
    softcap: float = 0.0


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
    def capturable(self) -> bool:
        """Whether a CUDA graph can hold it."""

    def forward(self, tokens: PackedTokens, caches: Sequence[LayerCache]) -> torch.Tensor: ...


def with_kernels(network: AnyNetwork, kernels: Kernels) -> AnyNetwork:
    return replace(network, kernels=kernels)  # type: ignore[type-var]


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
    embeddings: torch.Tensor
    position_embeddings: torch.Tensor | None
    frequencies: torch.Tensor | None  # float32 [head dim / 2], for rotary positions
    amplitude: float  # of the rotary cosines and sines
    gated: bool
    layers: Sequence[Layer]
    final_norm: Norm
    head: Linear
    capturable = True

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
                wanted = tokens.sampled if torch.is_tensor(x) else tokens.sampled.numpy()
                x, residual = x[wanted], residual[wanted]
            x, residual = k.norm(layer.output(x), residual, *layer.mlp_norm)
            x = layer.down(k.activation(layer.up(x), self.gated))
        return torch.as_tensor(self.head(k.norm(x, residual, *self.final_norm)[0]))
