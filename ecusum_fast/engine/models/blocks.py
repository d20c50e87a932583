"""The native forward pass: a pre-norm decoder whose layers each have a mixer and an MLP."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import torch

from ecusum_fast.engine.models import network
from ecusum_fast.engine.models.experts import Experts
from ecusum_fast.engine.models.recurrent import delta_inputs, delta_tokens
from ecusum_fast.kernels.attention.paging import LayerCache
from ecusum_fast.kernels.convolution.inputs import Filter
from ecusum_fast.kernels.embedding.reference import Tables
from ecusum_fast.kernels.forms import Kernels
from ecusum_fast.kernels.linear.weights import Linear
from ecusum_fast.kernels.recurrence.inputs import Rule
from ecusum_fast.kernels.rotary.inputs import Angles, HeadNorm
from ecusum_fast.kernels.support.runs import Memory


class Pass(NamedTuple):
    """One step. Each mixer takes the next cache, or the next two memories."""

    kernels: Kernels
    tokens: network.PackedTokens
    angles: Angles | None
    caches: Iterator[LayerCache]
    memories: Iterator[Memory]


@dataclass(frozen=True)
class SelfAttention:
    qkv: Linear
    head_norm: HeadNorm | None
    scale: float
    window: int = 0
    gate: Linear | None = None  # on its output

    def __call__(self, x: Any, step: Pass) -> Any:
        k, tokens, cache = step.kernels, step.tokens, next(step.caches)
        query = k.rotary(self.qkv(x), step.angles, self.head_norm, cache, tokens.cells)
        out = k.attention(query, cache, tokens.paging, self.scale, window=self.window)
        out = out.reshape(query.shape[0], -1)
        return out if self.gate is None else k.gate(out, self.gate(x))


@dataclass(frozen=True)
class DeltaNet:
    project: Linear
    taps: Filter
    rule: Rule
    norm: network.Norm

    def __call__(self, x: Any, step: Pass) -> Any:
        k, runs, heads = step.kernels, step.tokens.runs, self.rule.sizes
        mixed, gate, strength, size = delta_inputs(self.project(x), heads)
        mixed = k.convolution(mixed, self.taps, next(step.memories), runs)
        tokens = delta_tokens(mixed, strength, size, heads)
        out = k.recurrence(tokens, self.rule, next(step.memories), runs)
        return k.gate(out, gate, self.norm.weight, self.norm.eps)


@dataclass(frozen=True)
class FeedForward:
    up: Linear  # the gate and the up projection, if it is gated
    down: Linear
    gated: bool = True

    def __call__(self, x: Any, k: Kernels) -> Any:
        return self.down(k.activation(self.up(x), self.gated))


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
class Layer:
    mixer_norm: network.Norm
    mixer: SelfAttention | DeltaNet
    output: Linear
    mlp_norm: network.Norm
    mlp: FeedForward | Mixture


@dataclass(frozen=True)
class Network:
    kernels: Kernels
    shape: network.Shape
    dtype: torch.dtype  # of the dense weights and the cache; the states are float32
    tables: Tables
    layers: Sequence[Layer]
    final_norm: network.Norm
    head: Linear
    capturable = True

    @property
    def device(self) -> torch.device:
        return self.tables.tokens.device

    @cached_property
    def attentions(self) -> Sequence[network.Attention]:
        heads = self.shape.heads, self.shape.kv_heads, self.shape.head_dim
        mixers = [layer.mixer for layer in self.layers if isinstance(layer.mixer, SelfAttention)]
        return [network.Attention(*heads, mixer.scale, mixer.window) for mixer in mixers]

    @cached_property
    def carries(self) -> Sequence[network.Carry]:
        nets = [layer.mixer for layer in self.layers if isinstance(layer.mixer, DeltaNet)]
        return [sizes for net in nets for sizes in (net.taps.sizes, net.rule.sizes)]

    @property
    def expert_products(self) -> Sequence[network.ExpertProduct]:
        mixtures = [layer.mlp for layer in self.layers if isinstance(layer.mlp, Mixture)]
        return [product for mixture in mixtures for product in mixture.experts.products]

    def forward(self, tokens: network.PackedTokens, caches: Sequence[LayerCache]) -> torch.Tensor:
        """Write the caches and the states, and return logits [sampled tokens, shape.logits]."""
        k = self.kernels
        # Between here and the logits, activations are whatever this form's kernels pass on.
        x, residual, angles = k.embed(tokens.token_ids, tokens.positions, self.tables)
        step = Pass(k, tokens, angles, iter(caches), iter(tokens.memories))
        for layer in self.layers:
            x, residual = k.norm(x, residual, *layer.mixer_norm)
            x = layer.mixer(x, step)
            if tokens.sampled is not None and layer is self.layers[-1]:
                # The caches are complete, so the other tokens have no further use.
                if not len(tokens.sampled):
                    return torch.as_tensor(x).new_empty((0, self.shape.logits))
                rows = tokens.sampled if torch.is_tensor(x) else tokens.sampled.numpy()
                x, residual = x[rows], residual[rows]
            x, residual = k.norm(layer.output(x), residual, *layer.mlp_norm)
            x = layer.mlp(x, k)
        return torch.as_tensor(self.head(k.norm(x, residual, *self.final_norm)[0]))
