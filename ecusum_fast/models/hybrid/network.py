"""A pre-norm decoder whose blocks each have a mixer and a feed-forward part of either kind."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import torch

from ecusum_fast.kernels.attention.paging import LayerCache
from ecusum_fast.kernels.convolution.inputs import Filter
from ecusum_fast.kernels.embedding.reference import Tables
from ecusum_fast.kernels.forms import Kernels
from ecusum_fast.kernels.linear.weights import Linear
from ecusum_fast.kernels.recurrence.inputs import Rule
from ecusum_fast.kernels.rotary.inputs import Angles, HeadNorm
from ecusum_fast.kernels.support.runs import Memory
from ecusum_fast.models.experts import Experts
from ecusum_fast.models.network import (
    Attention,
    Carry,
    ExpertProduct,
    Norm,
    PackedTokens,
    Shape,
    rows_of,
)
from ecusum_fast.models.recurrent import delta_inputs, delta_tokens


class Pass(NamedTuple):
    """One step. Each mixer takes the next cache, or the next two memories."""

    kernels: Kernels
    tokens: PackedTokens
    angles: Angles
    caches: Iterator[LayerCache]
    memories: Iterator[Memory]


@dataclass(frozen=True)
class GatedAttention:
    qkv: Linear
    gate: Linear
    head_norm: HeadNorm
    scale: float

    def __call__(self, x: Any, step: Pass) -> Any:
        k, tokens, cache = step.kernels, step.tokens, next(step.caches)
        query = k.rotary(self.qkv(x), step.angles, self.head_norm, cache, tokens.cells)
        out = k.attention(query, cache, tokens.paging, self.scale)
        return k.gate(out.reshape(query.shape[0], -1), self.gate(x))


@dataclass(frozen=True)
class DeltaNet:
    project: Linear
    taps: Filter
    rule: Rule
    norm: Norm

    def __call__(self, x: Any, step: Pass) -> Any:
        k, runs, heads = step.kernels, step.tokens.runs, self.rule.sizes
        mixed, gate, strength, size = delta_inputs(self.project(x), heads)
        mixed = k.convolution(mixed, self.taps, next(step.memories), runs)
        tokens = delta_tokens(mixed, strength, size, heads)
        out = k.recurrence(tokens, self.rule, next(step.memories), runs)
        return k.gate(out, gate, self.norm.weight, self.norm.eps)


@dataclass(frozen=True)
class FeedForward:
    up: Linear  # the gate and the up projection
    down: Linear

    def __call__(self, x: Any, k: Kernels) -> Any:
        return self.down(k.activation(self.up(x), True))


@dataclass(frozen=True)
class Mixture:
    router: Linear
    top_k: int
    normalised: bool  # whether the chosen experts' shares sum to 1
    experts: Experts
    shared: FeedForward
    shared_gate: Linear

    def __call__(self, x: Any, k: Kernels) -> Any:
        rows = torch.as_tensor(x)
        shares, chosen = self.router(rows).float().softmax(-1).topk(self.top_k)
        shares = shares / shares.sum(-1, keepdim=True) if self.normalised else shares
        out = self.experts(k.experts, partial(k.activation, gated=True), rows, chosen, shares)
        out = out + self.shared(rows, k) * self.shared_gate(rows).sigmoid()
        return out if torch.is_tensor(x) else out.numpy()


@dataclass(frozen=True)
class Block:
    mixer_norm: Norm
    mixer: GatedAttention | DeltaNet
    output: Linear
    mlp_norm: Norm
    mlp: FeedForward | Mixture


@dataclass(frozen=True)
class HybridNetwork:
    kernels: Kernels
    shape: Shape
    dtype: torch.dtype  # of the dense weights and the cache; the states are float32
    tables: Tables
    blocks: Sequence[Block]
    final_norm: Norm
    head: Linear
    capturable = True

    @property
    def device(self) -> torch.device:
        return self.tables.tokens.device

    @cached_property
    def attentions(self) -> Sequence[Attention]:
        heads = self.shape.heads, self.shape.kv_heads, self.shape.head_dim
        mixers = [block.mixer for block in self.blocks]
        return [Attention(*heads, m.scale) for m in mixers if isinstance(m, GatedAttention)]

    @cached_property
    def carries(self) -> Sequence[Carry]:
        nets = [block.mixer for block in self.blocks if isinstance(block.mixer, DeltaNet)]
        return [sizes for net in nets for sizes in (net.taps.sizes, net.rule.sizes)]

    @property
    def expert_products(self) -> Sequence[ExpertProduct]:
        mixtures = [block.mlp for block in self.blocks if isinstance(block.mlp, Mixture)]
        return [product for mixture in mixtures for product in mixture.experts.products]

    def forward(self, tokens: PackedTokens, caches: Sequence[LayerCache]) -> torch.Tensor:
        """See `Network.forward`. It writes the tokens' states too."""
        k = self.kernels
        x, residual, angles = k.embed(tokens.token_ids, tokens.positions, self.tables)
        step = Pass(k, tokens, angles, iter(caches), iter(tokens.memories))
        for block in self.blocks:
            x, residual = k.norm(x, residual, *block.mixer_norm)
            x = block.mixer(x, step)
            if tokens.sampled is not None and block is self.blocks[-1]:
                if not len(tokens.sampled):
                    return torch.as_tensor(x).new_empty((0, self.shape.logits))
                x, residual = rows_of(x, tokens.sampled), rows_of(residual, tokens.sampled)
            x, residual = k.norm(block.output(x), residual, *block.mlp_norm)
            x = block.mlp(x, k)
        return torch.as_tensor(self.head(k.norm(x, residual, *self.final_norm)[0]))
