"""softmax(scale Q K^T) V on a CPU. A task reads each page once for a whole head group.

It calls the routines of the cache's `AttentionPlan`. Sizes and places are in bytes.
"""

import math
from typing import Any

import numpy as np
import torch

from ecusum_fast.kernels.attention import cpu_plan as at
from ecusum_fast.kernels.attention import cpu_routines as r
from ecusum_fast.kernels.attention.cpu_cache import CpuCache, allocate_cache
from ecusum_fast.kernels.attention.cpu_pieces import END, FIRST, PART, TILE, plan_pieces
from ecusum_fast.kernels.attention.cpu_plan import BLOCK, BLOCK_PAGES, SPAN_BLOCKS
from ecusum_fast.kernels.attention.cpu_softmax import cap_scores, clear, finish, hide_scores, join
from ecusum_fast.kernels.attention.paging import PAGE, PagedBatch
from ecusum_fast.kernels.support import simd
from ecusum_fast.kernels.support.atomics import call_address
from ecusum_fast.kernels.support.host import floats, like, team
from ecusum_fast.kernels.support.jit import helper, kernel
from ecusum_fast.kernels.support.tasks import run_tasks, team_size
from ecusum_fast.kernels.support.vector_ir import LINE

__all__ = ["CpuCache", "allocate_cache", "attention"]

LOG2_E = math.log2(math.e)
_NO_SINKS = np.empty(0, np.float32)


@helper
def _floats_at(address: int) -> Any:
    return simd.pointer(address, np.float32)


@helper
def _list_pages(cache: Any, pages: Any, tile: Any, head: int, block: int, lists: Any) -> None:
    """Write where a block's keys, values and sides are. Past the last page, that one repeats."""
    (keys, values, sides), kv_heads, plan = cache
    last = (tile[2] + tile[1] - 1) // PAGE
    for index in range(BLOCK_PAGES if last >= 0 else 0):
        place = np.int64(pages[tile[3] + min(block * BLOCK_PAGES + index, last)]) * kv_heads + head
        lists[index] = keys + place * plan[r.KEY_BYTES]
        lists[BLOCK_PAGES + index] = values + place * plan[r.VALUE_BYTES]
        lists[2 * BLOCK_PAGES + index] = sides + place * plan[r.SIDE_BYTES]


@helper
def _read_block(
    plan: Any, workspace: int, rows: int, group: int, seen: int, window: int, softcap: Any
) -> None:
    """The rows' first token sees `seen` tokens from the block's start, and each next, one more."""
    tiles, first = (rows + plan[r.TILE_ROWS] - 1) // plan[r.TILE_ROWS], 0
    for tile in range(tiles):
        height, zero = (rows - first) // (tiles - tile), np.int64(0)
        records = workspace + at.WORKSPACE + first * plan[r.RECORD_BYTES]
        tokens = BLOCK if seen >= BLOCK else min(BLOCK, seen + (first + height - 1) // group)
        if tokens > 0:
            call_address(plan[r.SCORES], (height, records, workspace, zero, tokens, tile, tiles))
            for row in range(height if softcap or window or seen < BLOCK else 0):
                scores, end = _floats_at(workspace + at.SCORES + row * at.ROW_BYTES), seen
                end += (first + row) // group
                if softcap:
                    cap_scores(scores, softcap)
                hide_scores(scores, end - window if window else 0, end)
            call_address(plan[r.WEIGHTS], (height, records, workspace))
        row = 0
        while row < height and tokens > 0:  # No row may meet a later token's value.
            own, count = BLOCK, height - row
            if seen < BLOCK:
                own = min(BLOCK, seen + (first + row) // group)
                count = min(count, group - (first + row) % group)
            if own > 0:
                record = records + row * plan[r.RECORD_BYTES]
                call_address(plan[r.VALUES], (count, record, workspace, row, own, tile, tiles))
            row += count
        first += height


@helper
def _row_index(out: Any, tile: Any, head: int, group: int, row: int) -> int:
    """Return the place of a head group's row among the [tokens, heads] of the queries."""
    return (np.int64(tile[0]) + row // group) * out.shape[1] + head * group + row % group


@helper
def _finish_row(softmax: Any, sinks: Any, plan: Any, out: Any, index: int) -> None:
    sink = sinks[index % out.shape[1]] * LOG2_E if len(sinks) else -np.inf
    finish(softmax, sink, plan, simd.at(out, index * out.shape[2]), out.shape[2])


@helper
def _attend(arguments: Any, task: int, thread: int) -> None:
    """Read one piece for one head group."""
    query, cache, tiles, pages, pieces, scoring, parts, out, scratch = arguments
    (_, kv_heads, plan), (scale, window, softcap, sinks) = cache, scoring
    head, piece = task // len(pieces), pieces[task % len(pieces)]
    tile, group = tiles[piece[TILE]], query.shape[1] // kv_heads
    rows, workspace = tile[1] * group, simd.address(simd.aligned(scratch[thread]))
    records, record_bytes, size = (
        workspace + at.WORKSPACE,
        plan[r.RECORD_BYTES],
        plan[r.SOFTMAX_BYTES],
    )
    joined = records + rows * record_bytes
    if piece[PART] >= 0:
        joined = parts + (piece[PART] + head * rows) * size
    _floats_at(workspace + at.SCALE)[0] = scale
    for row in range(rows):
        source = simd.at(query, _row_index(out, tile, head, group, row) * query.shape[2])
        call_address(plan[r.QUERY], (simd.address(source), records + row * record_bytes))
        clear(_floats_at(joined + row * size), plan)

    lists, next_lists = (
        simd.pointer(workspace, np.int64),
        simd.pointer(workspace + at.NEXT_KEYS, np.int64),
    )
    _list_pages(cache, pages, tile, head, piece[FIRST], next_lists)
    for block in range(piece[FIRST], piece[END]):
        for index in range(3 * BLOCK_PAGES):
            lists[index] = next_lists[index]
        if block + 1 < piece[END]:
            _list_pages(cache, pages, tile, head, block + 1, next_lists)
        elif task + 1 < len(pieces) * kv_heads:
            later = pieces[(task + 1) % len(pieces)]
            later_head = (task + 1) // len(pieces)
            _list_pages(cache, pages, tiles[later[TILE]], later_head, later[FIRST], next_lists)
        for row in range(rows if block == piece[FIRST] or block % SPAN_BLOCKS == 0 else 0):
            clear(_floats_at(records + row * record_bytes), plan)
        _read_block(plan, workspace, rows, group, tile[2] + 1 - block * BLOCK, window, softcap)
        for row in range(rows if block + 1 == piece[END] or (block + 1) % SPAN_BLOCKS == 0 else 0):
            join(_floats_at(joined + row * size), _floats_at(records + row * record_bytes), plan)

    for row in range(rows if piece[PART] < 0 else 0):
        index = _row_index(out, tile, head, group, row)
        _finish_row(_floats_at(joined + row * size), sinks, plan, out, index)


@helper
def _join_parts(arguments: Any, task: int, _thread: int) -> None:
    """Finish one head group of a split tile."""
    (_, kv_heads, plan), tiles, split, sinks, parts, out = arguments
    (index, spans, first), head = split[task % len(split)], task // len(split)
    group, size = out.shape[1] // kv_heads, plan[r.SOFTMAX_BYTES]
    rows = tiles[index, 1] * group
    for row in range(rows):
        part = parts + (first + head * rows + row) * size
        for span in range(1, spans):
            join(_floats_at(part), _floats_at(part + span * kv_heads * rows * size), plan)
        place = _row_index(out, tiles[index], head, group, row)
        _finish_row(_floats_at(part), sinks, plan, out, place)


@kernel()
def _attention(
    query: Any, cache: Any, tiles: Any, pages: Any, scoring: Any, out: Any, crew: Any
) -> None:
    (_, kv_heads, plan), (_, window, _, sinks) = cache, scoring
    group, threads, longest = query.shape[1] // kv_heads, team_size(crew), 0
    pieces, split, part_count = plan_pieces(tiles, group, kv_heads, window, threads)
    for index in range(len(tiles)):
        longest = max(longest, tiles[index, 1])
    row_bytes = plan[r.RECORD_BYTES] + plan[r.SOFTMAX_BYTES]
    scratch = np.empty((threads, at.WORKSPACE + longest * group * row_bytes + 4 * LINE), np.uint8)
    memory = np.empty(part_count * plan[r.SOFTMAX_BYTES] + LINE, np.uint8)
    parts = simd.address(simd.aligned(memory))
    job = query, cache, tiles, pages, pieces, scoring, parts, out, scratch
    run_tasks(crew, len(pieces) * kv_heads, _attend, job)
    if len(split):
        joining = cache, tiles, split, sinks, parts, out
        run_tasks(crew, len(split) * kv_heads, _join_parts, joining)
    simd.keep_alive(memory)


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
    sunk = _NO_SINKS if sinks is None else floats(sinks)
    scoring = scale * LOG2_E, window, softcap * LOG2_E, sunk
    stored = cache.addresses, cache.key_array.shape[1], r.routines(cache.plan)
    _attention(
        floats(query), stored, batch.tiles.numpy(), batch.pages.numpy(), scoring, out, team()
    )
    return like(query, out)
