"""What a check calls: one form's kernels, at the sizes and in the variants of one model."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import torch

from ecusum_fast.engine.models.blocks import Network, SelfAttention
from ecusum_fast.engine.models.network import AnyNetwork, Attention, Carry, ExpertProduct, Shape
from ecusum_fast.kernels.attention.paging import LayerCache
from ecusum_fast.kernels.forms import Kernels
from ecusum_fast.kernels.linear.packed import PackedKind


@dataclass(frozen=True)
class KernelSetup:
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
    # A kernel that writes nothing would pass on freed memory that holds the same check's results,
    # so each candidate of a kernel is checked with its own seed.
    seed: int = 0

    @classmethod
    def of(cls, network: AnyNetwork, vocab: int) -> "KernelSetup":
        kinds = dict.fromkeys(replace(a, scale=a.head_dim**-0.5) for a in network.attentions)
        setup = cls(
            *(network.kernels, network.device, network.dtype, network.shape, vocab),
            gated=False,
            attentions=tuple(kinds),
            carries=tuple(dict.fromkeys(network.carries)),
            expert_products=tuple(dict.fromkeys(network.expert_products)),
        )
        if not isinstance(network, Network) or network.tables.frequencies is None:
            return setup
        mixer = next(x.mixer for x in network.layers if isinstance(x.mixer, SelfAttention))
        gates = mixer.gate is not None
        variants: Any = {"gates": gates, "rotated": len(network.tables.frequencies) * gates}
        return replace(setup, gated=True, head_norm=mixer.head_norm is not None, **variants)

    def each_attention(self) -> Iterator[tuple["KernelSetup", Attention]]:
        """Return the setup with the heads of each kind of attention layer."""
        heads = self.shape.heads, self.shape.kv_heads, self.shape.head_dim
        for a in self.attentions or [Attention(*heads, self.shape.head_dim**-0.5)]:
            shape = replace(self.shape, heads=a.heads, kv_heads=a.kv_heads, head_dim=a.head_dim)
            yield replace(self, shape=shape), a

    def random(self, *shape: int) -> torch.Tensor:
        """Return random values that are the same on every device and in every form."""
        generator = torch.Generator().manual_seed(math.prod(shape) + self.seed)
        values = torch.randn(shape, generator=generator)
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
