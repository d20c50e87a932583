"""What a check calls: one form's kernels, at the sizes and in the variants of one model."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import torch

from ecusum_fast.kernels.attention.paging import LayerCache
from ecusum_fast.kernels.forms import Kernels
from ecusum_fast.kernels.linear.packed import PackedKind
from ecusum_fast.models.hybrid.network import HybridNetwork
from ecusum_fast.models.network import (
    AnyNetwork,
    Attention,
    Carry,
    ExpertProduct,
    Network,
    Shape,
    carries_of,
)


@dataclass(frozen=True)
class Subject:
    """The kernels to call, and the sizes and variants that a model calls them with."""

    kernels: Kernels
    device: torch.device
    dtype: torch.dtype
    shape: Shape
    vocab: int
    gated: bool = True  # if not, as in GPT-2, norms have a bias and positions are not rotary
    head_norm: bool = False
    attentions: tuple[Attention, ...] = ()  # each kind that the model has; by default the shape's
    carries: tuple[Carry, ...] = ()  # and each kind of these
    expert_products: tuple[ExpertProduct, ...] = ()
    rotated: int = 0  # the pairs of a head that rotate, if not all do
    gates: bool = False  # on the outputs of attention and of delta nets
    packed: tuple[PackedKind, ...] = ()  # of its projections
    kv_dtype: str = "auto"
    product_blocks: tuple[Any, ...] = ()  # of Triton's packed product, where they were chosen

    @classmethod
    def of(cls, network: AnyNetwork, vocab: int) -> "Subject":
        variants = False, False
        if isinstance(network, Network):
            variants = network.gated, network.layers[0].head_norm is not None
        rotated, hybrid = 0, isinstance(network, HybridNetwork)
        if isinstance(network, HybridNetwork) and network.tables.frequencies is not None:
            variants, rotated = (True, True), len(network.tables.frequencies)
        kinds = dict.fromkeys(replace(a, scale=a.head_dim**-0.5) for a in network.attentions)
        basics = network.kernels, network.device, network.dtype, network.shape, vocab
        carries = tuple(dict.fromkeys(carries_of(network)))
        products = tuple(dict.fromkeys(getattr(network, "expert_products", ())))
        return cls(*basics, *variants, tuple(kinds), carries, products, rotated, hybrid)

    def each_attention(self) -> Iterator[tuple["Subject", Attention]]:
        """The subject at the heads of each kind."""
        heads = self.shape.heads, self.shape.kv_heads, self.shape.head_dim
        for a in self.attentions or [Attention(*heads, self.shape.head_dim**-0.5)]:
            shape = replace(self.shape, heads=a.heads, kv_heads=a.kv_heads, head_dim=a.head_dim)
            yield replace(self, shape=shape), a

    def random(self, *shape: int) -> torch.Tensor:
        """The same values on every device and in every form."""
        values = torch.randn(shape, generator=torch.Generator().manual_seed(math.prod(shape)))
        return values.to(self.dtype).to(self.device, self.kernels.activation_dtype(self.dtype))

    def ints(self, values: list) -> torch.Tensor:
        return torch.tensor(values, dtype=torch.int32, device=self.device)

    def cache(self, pages: int) -> LayerCache:
        sizes = self.shape.kv_heads, self.shape.head_dim
        cache = self.kernels.allocate_cache(pages, *sizes, self.dtype, self.device)
        contents = self.random(2, *cache.keys.shape)
        cache.keys.copy_(contents[0])
        cache.values.copy_(contents[1])
        return cache
