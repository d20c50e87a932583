"""softmax(scale Q K^T) V in Numba. A task reads each page once for a whole head group."""

from typing import Any

import numpy as np
import torch

from ecusum_fast.kernels.attention.cpu_cache import CpuCache, allocate_cache
from ecusum_fast.kernels.attention.cpu_sides import apply_sides, fetch_sides
from ecusum_fast.kernels.attention.paging import PAGE, PagedBatch
from ecusum_fast.kernels.support import simd
from ecusum_fast.kernels.support.host import floats, like, team
from ecusum_fast.kernels.support.jit import helper, kernel
from ecusum_fast.kernels.support.microkernel import ATTENTION_VECTORS, TILE_ROWS, multiply_tile
from ecusum_fast.kernels.support.tasks import run_tasks, team_size
from ecusum_fast.kernels.support.vector_ir import E4M3_UNIT, LANES

__all__ = ["CpuCache", "allocate_cache", "attention"]

WIDE = ATTENTION_VECTORS  # pages of keys, or vectors of a value, in one tile
AHEAD = 4  # pages between the one that is read and the one that is prefetched
_UNITS = np.float32(1), np.float32(E4M3_UNIT)
_NO_SINKS = np.empty(0, np.float32)


@helper
def _cap(scores: Any, width: int, cap: Any) -> None:
    """s -> cap tanh(s / cap), where tanh x = 1 - 2 / (e^2x + 1)."""
    for offset in range(0, width, LANES):
        grown = simd.exp(simd.load(scores, offset) * (2 / cap))
        simd.store(scores, offset, cap - 2 * cap / (grown + 1.0))


@helper
def _softmax(
    scores: Any,
    first: int,
    visible: int,
    width: int,
    scale: Any,
    sink: Any,
    sides: Any,
    value_scales: Any,
) -> Any:
    """Turn a row into e^(scale (s - max s)), 0 outside [first, visible).

    Return their sum, with the weight of the score `sink`, which is scaled already. Under a
    quantized cache the row is then left multiplied by the values' scales.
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
        mass = mass + weights
        if sides is not None:
            weights = weights * simd.load(value_scales, offset)
        simd.store(scores, offset, weights)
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
def _multiply_keys(queries: Any, rows: int, pages: Any, scores: Any, halves: Any) -> None:
    """`queries` and `scores` each come with the floats between their rows."""
    (a_rows, stride), (cache, reads, used, depth), (c_rows, width) = queries, pages, scores
    # Past the last page, that page is read again. Like unwritten cells, it gets no weight.
    b = simd.gather(cache, reads, used, WIDE)
    ahead = simd.gather(cache, simd.at(reads, AHEAD), WIDE, WIDE)
    for row in range(0, rows, TILE_ROWS):
        for plane in range(len(halves)):
            a, c = simd.at(a_rows, row * stride + plane * depth), simd.at(c_rows, row * width)
            part, more = halves[plane], plane > 0
            multiply_tile(rows - row, depth, a, stride, b, PAGE, c, width, more, ahead, PAGE, part)


@helper
def _multiply_values(weights: Any, shape: Any, page: Any, sums: Any, more: bool, part: Any) -> None:
    """sums (+)= weights x one page, for `shape`: that many rows, and of the page's tokens."""
    (a, width), (rows, depth) = weights, shape
    (values, upcoming, padded), (c_rows, stride) = page, sums
    whole, pace = padded // (WIDE * LANES) * (WIDE * LANES), WIDE * LANES
    for column in range(0, whole, pace):
        b, c = simd.spread(simd.at(values, column), LANES, WIDE), simd.at(c_rows, column)
        ahead = simd.lines(simd.at(upcoming, column * PAGE), WIDE)
        multiply_tile(rows, depth, a, width, b, padded, c, stride, more, ahead, pace, part)
    for column in range(whole, padded, LANES):
        one, c = simd.at(values, column), simd.at(c_rows, column)
        line = simd.at(upcoming, column * PAGE)
        multiply_tile(rows, depth, a, width, one, padded, c, stride, more, line, LANES, part)


@helper
def _attend(arguments: Any, task: int, thread: int) -> None:
    """One tile's queries of one head group. A product runs for each of a byte's `halves`."""
    query, stored, tiles, pages, scoring, out, scratch, lists = arguments
    keys, values, sides, halves, unit = stored
    scale, window, softcap, sinks = scoring
    heads, dim = query.shape[1], query.shape[2]
    kv_heads, depth, padded = keys.shape[1], keys.shape[2], values.shape[3]
    tile, head = tiles[task // kv_heads], task % kv_heads
    first, count, position = np.int64(tile[0]), np.int64(tile[1]), np.int64(tile[2])
    group, context, stride = heads // kv_heads, position + count, padded * len(halves)
    rows, used = count * group, (context + PAGE - 1) // PAGE
    width, cache = (used + WIDE - 1) // WIDE * WIDE * PAGE, simd.at(keys, 0)
    reads, queries = lists[thread], simd.aligned(scratch[thread])
    sums = simd.at(queries, rows * stride)
    scores = simd.at(sums, rows * stride)
    value_scales = simd.at(scores, rows * width)
    masses = simd.at(value_scales, width)
    if not count:
        return
    _list_reads((keys, values), tiles, pages, task, reads)
    for row in range(rows):
        source = simd.at(query, ((first + row // group) * heads + head * group + row % group) * dim)
        for column in range(0, dim, LANES):
            value = simd.load_first(source, column, dim - column, 0.0)
            simd.store(queries, row * stride + column, value)

    listed = simd.at(pages, tile[3]), used, head
    for index in range(0, used, WIDE):
        fetch_sides(sides, listed, index + AHEAD, WIDE)
        where = cache, simd.at(reads, index), used - index, depth
        target = simd.at(scores, index * PAGE), width
        _multiply_keys((queries, stride), rows, where, target, halves)
        results = scores, width, value_scales, sums
        apply_sides(sides, listed, index, WIDE, (queries, stride, rows), results, unit)

    for row in range(rows):
        visible = position + row // group + 1
        oldest, row_scores = visible - window if window else 0, simd.at(scores, row * width)
        if softcap:
            _cap(row_scores, used * PAGE, softcap / scale)
        sink = sinks[head * group + row % group] if len(sinks) else -np.inf
        masses[row] = _softmax(
            row_scores, oldest, visible, used * PAGE, scale, sink, sides, value_scales
        )

    for index in range(used):
        upcoming, row = simd.at(cache, reads[used + index + AHEAD]), 0
        page = simd.at(cache, reads[used + index]), upcoming, padded
        while row < rows:
            # No row may meet a later token's value, even at a weight of 0: it may have overflowed.
            written = min(PAGE, position + row // group + 1 - index * PAGE)
            left = min(TILE_ROWS, rows - row if written == PAGE else group - row % group)
            weights = simd.at(scores, row * width + index * PAGE), width
            for plane in range(len(halves) if written > 0 else 0):
                target, part = (simd.at(sums, row * stride + plane * padded), stride), halves[plane]
                _multiply_values(weights, (left, written), page, target, index > 0, part)
            row += left

    for row in range(rows):
        result = simd.at(out, ((first + row // group) * heads + head * group + row % group) * dim)
        for plane in range(len(halves)):
            size = min(depth, dim - plane * depth)
            for column in range(0, size, LANES):
                value = simd.load(sums, row * stride + plane * padded + column) / masses[row]
                value = value if context else simd.splat(0.0)
                simd.store_first(simd.at(result, plane * depth + column), 1, size - column, value)


@kernel()
def _attention(
    query: Any, cache: Any, tiles: Any, pages: Any, scoring: Any, out: Any, crew: Any
) -> None:
    kv_heads, stride = cache[0].shape[1], cache[1].shape[3] * len(cache[3])
    area, longest = 0, 0
    for index in range(len(tiles)):
        rows = tiles[index, 1] * (query.shape[1] // kv_heads)
        context = tiles[index, 2] + tiles[index, 1] + WIDE * PAGE
        area, longest = max(area, rows * (2 * stride + context + 1)), max(longest, context)
    scratch = np.empty((team_size(crew), area + longest + 2 * LANES), np.float32)
    lists = np.empty((team_size(crew), 2 * longest // PAGE + AHEAD + WIDE + LANES), np.int64)
    job = query, cache, tiles, pages, scoring, out, scratch, lists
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
    kind = cache.sides.kind if cache.sides else None
    coding = (0, 1) if kind == "int4" else (None,), _UNITS[kind == "fp8"]
    stored = cache.key_array, cache.value_array, cache.side_array, *coding
    _attention(floats(query), stored, *where, scoring, out, team())
    return like(query, out)
