"""softmax(scale Q K^T) V in Numba. A task reads each page once for a whole head group."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from ecusum_fast.kernels.attention.paging import PAGE, LayerCache, PagedBatch
from ecusum_fast.kernels.support import simd
from ecusum_fast.kernels.support.host import allocate, as_array, floats, like, team
from ecusum_fast.kernels.support.jit import helper, kernel
from ecusum_fast.kernels.support.microkernel import ATTENTION_VECTORS, TILE_ROWS, multiply_tile
from ecusum_fast.kernels.support.tasks import run_tasks, team_size
from ecusum_fast.kernels.support.vector_ir import LANES

WIDE = ATTENTION_VECTORS  # pages of keys, or vectors of a value, in one tile
AHEAD = 4  # pages between the one that is read and the one that is prefetched
_NO_SINKS = np.empty(0, np.float32)


@dataclass(frozen=True)
class CpuCache(LayerCache):
    """`keys` and `values` are views of these, which give both products whole vectors."""

    key_array: np.ndarray  # [pages, kv heads, head dim, PAGE]: a vector is a page's tokens
    value_array: np.ndarray  # [pages, kv heads, PAGE, head dim padded to whole vectors]


def allocate_cache(
    pages: int, kv_heads: int, head_dim: int, dtype: torch.dtype, device: torch.device
) -> CpuCache:
    """The memory is left untouched, so the system commits only the pages that get written."""
    keys = allocate((pages, kv_heads, head_dim, PAGE), dtype)
    values = allocate((pages, kv_heads, PAGE, head_dim + -head_dim % LANES), dtype)
    return CpuCache(keys.transpose(2, 3), values[..., :head_dim], as_array(keys), as_array(values))


@helper
def _cap(scores: Any, width: int, cap: Any) -> None:
    """s -> cap tanh(s / cap), where tanh x = 1 - 2 / (e^2x + 1)."""
    for offset in range(0, width, LANES):
        grown = simd.exp(simd.load(scores, offset) * (2 / cap))
        simd.store(scores, offset, cap - 2 * cap / (grown + 1.0))


@helper
def _softmax(scores: Any, first: int, visible: int, width: int, scale: Any, sink: Any) -> Any:
    """Turn a row into e^(scale (s - max s)), 0 outside [first, visible).

    Return their sum, with the weight of the score `sink`, which is scaled already.
    """
    for column in range(first):
        scores[column] = -np.inf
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
    sunk = np.float32(np.exp(sink - top * scale) if sink > -np.inf else 0.0)
    return simd.total(mass) + sunk


@helper
def _list_reads(cache: Any, tiles: Any, pages: Any, task: int, reads: Any) -> None:
    """Where each page starts, in the order of reading: keys, values, then the next task's keys.

    Offsets count from the keys. Pages lie scattered, so only this list lets prefetches run ahead.
    """
    keys, values = cache
    kv_heads, key_size, value_size = keys.shape[1], keys.shape[2] * PAGE, values.shape[3] * PAGE
    tile, head = tiles[task // kv_heads], task % kv_heads
    used, gap = (tile[2] + tile[1] + PAGE - 1) // PAGE, simd.distance(keys, values)
    for index in range(used):
        block = np.int64(pages[tile[3] + index]) * kv_heads + head
        reads[index], reads[used + index] = block * key_size, gap + block * value_size
    task = min(task + 1, len(tiles) * kv_heads - 1)
    tile, head = tiles[task // kv_heads], task % kv_heads
    for index in range(AHEAD + WIDE):
        page = np.int64(pages[tile[3] + index]) if index * PAGE < tile[2] + tile[1] else 0
        reads[2 * used + index] = (page * kv_heads + head) * key_size


@helper
def _attend(arguments: Any, task: int, thread: int) -> None:
    """One tile's queries of one head group."""
    query, (keys, values), tiles, pages, scoring, out, scratch, lists = arguments
    scale, window, softcap, sinks = scoring
    heads, dim = query.shape[1], query.shape[2]
    kv_heads, padded = keys.shape[1], values.shape[3]
    tile, head = tiles[task // kv_heads], task % kv_heads
    first, count, position = np.int64(tile[0]), np.int64(tile[1]), np.int64(tile[2])
    group, context = heads // kv_heads, position + count
    rows, used = count * group, (context + PAGE - 1) // PAGE
    width, cache = (used + WIDE - 1) // WIDE * WIDE * PAGE, simd.at(keys, 0)
    reads, queries = lists[thread], simd.aligned(scratch[thread])
    sums = simd.at(queries, rows * padded)
    scores = simd.at(sums, rows * padded)
    masses = simd.at(scores, rows * width)
    if not count:
        return
    _list_reads((keys, values), tiles, pages, task, reads)
    for row in range(rows):
        source = simd.at(query, ((first + row // group) * heads + head * group + row % group) * dim)
        for column in range(0, dim, LANES):
            value = simd.load_first(source, column, dim - column, 0.0)
            simd.store(queries, row * padded + column, value)

    for index in range(0, used, WIDE):
        # Past the last page, that page is read again. Like unwritten cells, it gets no weight.
        b = simd.gather(cache, simd.at(reads, index), used - index, WIDE)
        ahead = simd.gather(cache, simd.at(reads, index + AHEAD), WIDE, WIDE)
        for row in range(0, rows, TILE_ROWS):
            a, c = simd.at(queries, row * padded), simd.at(scores, row * width + index * PAGE)
            multiply_tile(rows - row, dim, a, padded, b, PAGE, c, width, False, ahead, PAGE)

    for row in range(rows):
        visible = position + row // group + 1
        oldest, row_scores = visible - window if window else 0, simd.at(scores, row * width)
        if softcap:
            _cap(row_scores, used * PAGE, softcap / scale)
        sink = sinks[head * group + row % group] if len(sinks) else -np.inf
        masses[row] = _softmax(row_scores, oldest, visible, used * PAGE, scale, sink)

    whole = padded // (WIDE * LANES) * (WIDE * LANES)
    for index in range(used):
        page = simd.at(cache, reads[used + index])
        upcoming, row = simd.at(cache, reads[used + index + AHEAD]), 0
        while row < rows:
            # No row may meet a later token's value, even at a weight of 0: it may have overflowed.
            written = min(PAGE, position + row // group + 1 - index * PAGE)
            left = min(TILE_ROWS, rows - row if written == PAGE else group - row % group)
            a, more = simd.at(scores, row * width + index * PAGE), index > 0
            if written < 1:
                row += left
                continue
            for column in range(0, whole, WIDE * LANES):
                b = simd.spread(simd.at(page, column), LANES, WIDE)
                ahead = simd.spread(simd.at(upcoming, column * PAGE), LANES, WIDE)
                c, pace = simd.at(sums, row * padded + column), WIDE * LANES
                multiply_tile(left, written, a, width, b, padded, c, padded, more, ahead, pace)
            for column in range(whole, padded, LANES):
                one, c = simd.at(page, column), simd.at(sums, row * padded + column)
                line = simd.at(upcoming, column * PAGE)
                multiply_tile(left, written, a, width, one, padded, c, padded, more, line, LANES)
            row += left

    for row in range(rows):
        target = simd.at(out, ((first + row // group) * heads + head * group + row % group) * dim)
        for column in range(0, dim, LANES):
            value = simd.load(sums, row * padded + column) / masses[row]
            value = value if context else simd.splat(0.0)
            simd.store_first(simd.at(target, column), 1, dim - column, value)


@kernel()
def _attention(
    query: Any, keys: Any, values: Any, tiles: Any, pages: Any, scoring: Any, out: Any, crew: Any
) -> None:
    kv_heads, padded = keys.shape[1], values.shape[3]
    area, longest = 0, 0
    for index in range(len(tiles)):
        rows = tiles[index, 1] * (query.shape[1] // kv_heads)
        context = tiles[index, 2] + tiles[index, 1] + WIDE * PAGE
        area, longest = max(area, rows * (2 * padded + context + 1)), max(longest, context)
    scratch = np.empty((team_size(crew), area + 2 * LANES), np.float32)
    lists = np.empty((team_size(crew), 2 * longest // PAGE + AHEAD + WIDE + LANES), np.int64)
    job = query, (keys, values), tiles, pages, scoring, out, scratch, lists
    run_tasks(crew, len(tiles) * kv_heads, _attend, job)


def attention(
    query: Any,
    cache: CpuCache,
    batch: PagedBatch,
    scale: float,
    *,
    window: int = 0,
    softcap: float = 0.0,
    sinks: torch.Tensor | None = None,
) -> Any:
    """See `reference.attention`. The query and the result are float32."""
    out = np.empty(query.shape, np.float32)
    scoring = float(scale), window, float(softcap), _NO_SINKS if sinks is None else floats(sinks)
    where = batch.within(window).tiles.numpy(), batch.pages.numpy()
    _attention(floats(query), cache.key_array, cache.value_array, *where, scoring, out, team())
    return like(query, out)
