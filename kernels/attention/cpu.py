"""softmax(scale Q K^T) V in Numba. A task reads each page once for a whole head group."""

from dataclasses import dataclass
from typing import Any

import numba
import numpy as np
import torch

from ecusum_fast.kernels.attention.paging import PAGE, LayerCache, PagedBatch
from ecusum_fast.kernels.support import simd
from ecusum_fast.kernels.support.host import as_array, threads
from ecusum_fast.kernels.support.jit import helper, kernel
from ecusum_fast.kernels.support.microkernel import TILE_ROWS, multiply_tile
from ecusum_fast.kernels.support.vector_ir import LANES


@dataclass(frozen=True)
class CpuCache(LayerCache):
    """`keys` and `values` are views of these, which give both products whole vectors."""

    key_array: np.ndarray  # [pages, kv heads, head dim, PAGE]: a vector is a page's tokens
    value_array: np.ndarray  # [pages, kv heads, PAGE, head dim padded to whole vectors]


def allocate_cache(
    pages: int, kv_heads: int, head_dim: int, dtype: torch.dtype, device: torch.device
) -> CpuCache:
    """The memory is left untouched, so the system commits only the pages that get written."""
    keys = torch.empty(pages, kv_heads, head_dim, PAGE, dtype=dtype, device=device)
    values = keys.new_empty(pages, kv_heads, PAGE, head_dim + -head_dim % LANES)
    return CpuCache(keys.transpose(2, 3), values[..., :head_dim], as_array(keys), as_array(values))


@helper
def _softmax(scores: Any, visible: int, width: int, scale: Any) -> Any:
    """Turn a row into e^(scale (s - max s)), 0 from `visible` on. Return the sum."""
    for column in range(visible, width):
        scores[column] = -np.inf
    high = simd.splat(-np.inf)
    for offset in range(0, width, LANES):
        high = simd.maximum(simd.load(scores, offset), high)
    top, mass = simd.largest(high), simd.splat(0.0)
    for offset in range(0, width, LANES):
        z = (simd.load(scores, offset) - top) * scale
        # Weights under e^-60 change no float32 sum, and their products would be slow denormals.
        weights = simd.zero_below(z, -60.0, simd.exp(simd.maximum(-60.0, z)))
        simd.store(scores, offset, weights)
        mass = mass + weights
    return simd.total(mass)


@helper
def _attend(
    query: Any, cache: Any, pages: Any, tile: Any, head: int, scale: Any, scratch: Any, out: Any
) -> None:
    keys, values = cache
    queries, scores, sums, masses = scratch
    first, count, position = tile[0], tile[1], tile[2]
    heads, dim = query.shape[1], query.shape[2]
    kv_heads, padded = keys.shape[1], values.shape[3]
    group, context = heads // kv_heads, position + count
    rows, used = count * group, (context + PAGE - 1) // PAGE
    width = used * PAGE
    for row in range(rows):
        source = simd.at(query, ((first + row // group) * heads + head * group + row % group) * dim)
        for column in range(dim):
            queries[row * dim + column] = source[column]

    for index in range(used):
        block = np.int64(pages[index]) * kv_heads + head
        upcoming = np.int64(pages[min(index + 1, used - 1)]) * kv_heads + head
        ahead = simd.at(keys, upcoming * dim * PAGE)
        page = simd.at(keys, block * dim * PAGE)
        for row in range(0, rows, TILE_ROWS):
            a, c = simd.at(queries, row * dim), simd.at(scores, row * width + index * PAGE)
            multiply_tile(rows - row, dim, a, dim, page, PAGE, c, width, False, ahead, PAGE)

    # Unwritten key cells only reach score columns that are overwritten here.
    for row in range(rows):
        masses[row] = _softmax(
            simd.at(scores, row * width), position + row // group + 1, width, scale
        )

    for index in range(used):
        block = np.int64(pages[index]) * kv_heads + head
        upcoming = np.int64(pages[min(index + 1, used - 1)]) * kv_heads + head
        written = min(PAGE, context - index * PAGE)
        for row in range(0, rows, TILE_ROWS):
            a = simd.at(scores, row * width + index * PAGE)
            for column in range(0, padded, LANES):
                b = simd.at(values, block * PAGE * padded + column)
                c = simd.at(sums, row * padded + column)
                ahead = simd.at(values, (upcoming * padded + column) * PAGE)
                multiply_tile(
                    rows - row, written, a, width, b, padded, c, padded, index > 0, ahead, LANES
                )

    for row in range(rows):
        target = simd.at(out, ((first + row // group) * heads + head * group + row % group) * dim)
        for column in range(0, dim, LANES):
            value = simd.load(simd.at(sums, 0), row * padded + column) / masses[row]
            value = value if context else simd.splat(0.0)
            simd.store_first(simd.at(target, column), 1, dim - column, value)


@kernel(parallel=True)
def _attention(
    query: Any, keys: Any, values: Any, tiles: Any, pages: Any, scale: float, out: Any, shares: int
) -> None:
    kv_heads, padded = keys.shape[1], values.shape[3]
    rows, area = 0, 0
    for index in range(len(tiles)):
        tile_rows = tiles[index, 1] * (query.shape[1] // kv_heads)
        rows = max(rows, tile_rows)
        area = max(area, tile_rows * (tiles[index, 2] + tiles[index, 1] + PAGE))
    queries = np.empty((shares, rows * padded), np.float32)
    sums = np.empty((shares, rows * padded), np.float32)
    scores = np.empty((shares, area), np.float32)
    masses = np.empty((shares, rows + LANES), np.float32)
    for share in numba.prange(shares):
        scratch = queries[share], scores[share], sums[share], masses[share]
        for task in range(np.int64(share), len(tiles) * kv_heads, shares):
            tile, head = tiles[task // kv_heads], task % kv_heads
            _attend(query, (keys, values), pages[tile[3] :], tile, head, scale, scratch, out)


def attention(
    query: torch.Tensor, cache: CpuCache, batch: PagedBatch, scale: float
) -> torch.Tensor:
    """See `reference.attention`. The query and the result are float32."""
    query = query.contiguous()
    out = torch.empty_like(query)
    where = batch.tiles.numpy(), batch.pages.numpy()
    _attention(
        query.numpy(), cache.key_array, cache.value_array, *where, scale, out.numpy(), threads()
    )
    return out
