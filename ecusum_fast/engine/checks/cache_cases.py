"""Seeded calls of the kernels that write and read a quantized cache."""

import math
from collections.abc import Callable, Iterator

import torch

from ecusum_fast.engine.checks.setup import KernelSetup
from ecusum_fast.kernels.attention.paging import PAGE, LayerCache, PagedBatch, tile_tokens
from ecusum_fast.kernels.rotary import reference

_TOKENS = 5 * PAGE + 5


def _written(s: KernelSetup, rotary: Callable[..., object]) -> LayerCache:
    """Write a sequence in two steps that part inside a page, then a token that overflowed.

    Nothing rotates, so that every form has the very same keys to round.
    """
    heads, kv_heads, dim = s.shape.heads, s.shape.kv_heads, s.shape.head_dim
    cache = s.kernels.allocate_cache(6, kv_heads, dim, s.dtype, s.device, s.kv_dtype)
    if cache.sides:
        cache.sides.table.fill_(math.nan)
    qkv = s.random(_TOKENS + 2, (heads + 2 * kv_heads) * dim)
    qkv[:, heads * dim + 1] = 5.5
    qkv[-2] = math.inf
    cells = s.ints([*range(_TOKENS + 1), -1])
    for part in slice(0, PAGE + 3), slice(PAGE + 3, None):
        rotary(qkv[part], None, None, cache, cells[part])
    return cache


def rotary(setup: KernelSetup) -> Iterator[torch.Tensor]:
    for s, _ in setup.each_attention() if setup.kv_dtype != "auto" else ():
        cells = s.ints(list(range(_TOKENS + 1))).long()
        for part in _written(s, s.kernels.rotary).read(cells // PAGE, cells % PAGE):
            yield from (part[:-1], part[-1].isnan().long())


def attention(setup: KernelSetup) -> Iterator[torch.Tensor]:
    for s, how in setup.each_attention() if setup.kv_dtype != "auto" else ():
        cache, shape = _written(s, reference.rotary), s.shape
        size = min(8, tile_tokens(shape.heads // shape.kv_heads))
        tiles = [[0, 1, _TOKENS - 1, 0], [1, 1, PAGE, 0], [2, size, _TOKENS + 1 - size, 0]]
        batch = PagedBatch(s.ints(tiles), s.ints(list(range(6))), decoding=False, singles=2)
        query = s.random(size + 2, shape.heads, shape.head_dim)
        options: dict = {"window": min(how.window, 37), "softcap": how.softcap}
        options["sinks"] = 3 + 2 * s.random(shape.heads) if how.sinks else None
        yield s.kernels.attention(query, cache, batch, how.scale, **options)[:-1]
