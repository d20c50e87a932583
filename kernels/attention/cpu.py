"""softmax(scale Q K^T) V on a CPU. A task reads each page once for a whole head group.

Pages that neighbouring tiles share are read first, for all of them at once. Then come the pieces of
each tile's own, and last the joining of split tiles. A *part* is one row's softmax on the way.
"""

import math
from typing import Any

import numpy as np
import torch

from ecusum_fast.kernels.attention import cpu_routines as r
from ecusum_fast.kernels.attention.cpu_blocks import read_blocks, record_of
from ecusum_fast.kernels.attention.cpu_cache import CpuCache, allocate_cache
from ecusum_fast.kernels.attention.cpu_pieces import END, FIRST, PART, TILE, plan_pieces
from ecusum_fast.kernels.attention.cpu_plan import WORKSPACE
from ecusum_fast.kernels.attention.cpu_sharing import (
    BLOCKS,
    MOST_SHARED_ROWS,
    PREFIX,
    STRIDE,
    plan_sharing,
)
from ecusum_fast.kernels.attention.cpu_softmax import clear, finish, join
from ecusum_fast.kernels.attention.paging import PagedBatch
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
def _row_index(query: Any, tile: Any, head: int, group: int, row: int) -> int:
    """Return the place of a head group's row among the [tokens, heads] of the queries."""
    return (np.int64(tile[0]) + row // group) * query.shape[1] + head * group + row % group


@helper
def _begin_rows(step: Any, query: Any, tile: Any, head: int, records: int, joined: int) -> None:
    """Write a head group's queries to their records, and clear their softmaxes at `joined`."""
    (_, _, plan), _, group, _ = step
    for row in range(tile[1] * group):
        source = simd.at(query, _row_index(query, tile, head, group, row) * query.shape[2])
        call_address(plan[r.QUERY], (simd.address(source), records + row * plan[r.RECORD_BYTES]))
        clear(joined + row * plan[r.SOFTMAX_BYTES], plan)


@helper
def _finish_rows(step: Any, results: Any, tile: Any, head: int, joined: int) -> None:
    ((_, _, plan), _, group, _), (out, sinks) = step, results
    for row in range(tile[1] * group):
        sink = sinks[head * group + row % group] * LOG2_E if len(sinks) else -np.inf
        target = simd.at(out, _row_index(out, tile, head, group, row) * out.shape[2])
        finish(joined + row * plan[r.SOFTMAX_BYTES], sink, plan, target, out.shape[2])


@helper
def _read_shared(arguments: Any, task: int, thread: int) -> None:
    """Read what one run of tiles shares, for one head group of each."""
    step, query, tiles, shared, runs, prefixes, scratch = arguments
    head, (first, end), plan = task // len(runs), runs[task % len(runs)], step[0][2]
    workspace, own = simd.address(simd.aligned(scratch[thread])), shared[first]
    joined = prefixes + (own[PREFIX] + head * own[STRIDE]) * plan[r.SOFTMAX_BYTES]
    for index in range(first, end):
        row = shared[index, PREFIX] - own[PREFIX]
        records = record_of(workspace, plan, row)
        _begin_rows(step, query, tiles[index], head, records, joined + row * plan[r.SOFTMAX_BYTES])
    place = tiles[first], head, np.int64(0)
    read_blocks(step, workspace, own[STRIDE], place, own[BLOCKS], joined, place)


@helper
def _read_piece(arguments: Any, task: int, thread: int) -> None:
    """Read one piece for one head group."""
    step, query, tiles, shared, pieces, (prefixes, parts), results, scratch = arguments
    (_, kv_heads, plan), _, group, _ = step
    head, piece = task // len(pieces), pieces[task % len(pieces)]
    tile, own, size = tiles[piece[TILE]], shared[piece[TILE]], plan[r.SOFTMAX_BYTES]
    rows, workspace = tile[1] * group, simd.address(simd.aligned(scratch[thread]))
    joined = record_of(workspace, plan, rows)
    if piece[PART] >= 0:
        joined = parts + (piece[PART] + head * rows) * size
    _begin_rows(step, query, tile, head, record_of(workspace, plan, np.int64(0)), joined)
    for row in range(rows if 0 < own[BLOCKS] == piece[FIRST] else 0):
        join(joined + row * size, prefixes + (own[PREFIX] + head * own[STRIDE] + row) * size, plan)

    task = min(task + 1, len(pieces) * kv_heads - 1)
    later = pieces[task % len(pieces)]
    upcoming = tiles[later[TILE]], task // len(pieces), later[FIRST]
    read_blocks(step, workspace, rows, (tile, head, piece[FIRST]), piece[END], joined, upcoming)
    if piece[PART] < 0:
        _finish_rows(step, results, tile, head, joined)


@helper
def _join_parts(arguments: Any, task: int, _thread: int) -> None:
    """Finish one head group of a split tile."""
    step, tiles, split, parts, results = arguments
    (_, kv_heads, plan), _, group, _ = step
    (index, spans, first), head = split[task % len(split)], task // len(split)
    rows, size = tiles[index, 1] * group, plan[r.SOFTMAX_BYTES]
    joined = parts + (first + head * rows) * size
    for span in range(1, spans):
        for row in range(rows):
            join(joined + row * size, joined + (span * kv_heads * rows + row) * size, plan)
    _finish_rows(step, results, tiles[index], head, joined)


@kernel()
def _attention(
    query: Any, cache: Any, tiles: Any, pages: Any, scoring: Any, results: Any, crew: Any
) -> None:
    (_, kv_heads, plan), window, threads = cache, scoring[1], team_size(crew)
    heads, size = query.shape[1], plan[r.SOFTMAX_BYTES]
    step, rows = (cache, pages, heads // kv_heads, scoring), MOST_SHARED_ROWS
    for index in range(len(tiles)):
        rows = max(rows, tiles[index, 1] * step[2])
    most_tiles = 1 if window else (len(tiles) * kv_heads + threads - 1) // threads
    runs, shared, prefix_count = plan_sharing(tiles, pages, step[2], kv_heads, most_tiles)
    pieces, split, count = plan_pieces(tiles, shared[:, BLOCKS], (heads, kv_heads), window, threads)

    scratch = np.empty((threads, WORKSPACE + rows * (plan[r.RECORD_BYTES] + size) + LINE), np.uint8)
    memory = np.empty((prefix_count + count) * size + LINE, np.uint8)
    prefixes = simd.address(simd.aligned(memory))
    parts = prefixes + prefix_count * size
    if len(runs):
        sharing = step, query, tiles, shared, runs, prefixes, scratch
        run_tasks(crew, len(runs) * kv_heads, _read_shared, sharing)
    reading = step, query, tiles, shared, pieces, (prefixes, parts), results, scratch
    run_tasks(crew, len(pieces) * kv_heads, _read_piece, reading)
    if len(split):
        run_tasks(crew, len(split) * kv_heads, _join_parts, (step, tiles, split, parts, results))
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
    results = out, _NO_SINKS if sinks is None else floats(sinks)
    stored = cache.keys.data_ptr(), cache.keys.shape[1], r.routines(cache.plan)
    where = batch.tiles.numpy(), batch.pages.numpy()
    scoring = scale * LOG2_E, window, softcap * LOG2_E
    _attention(floats(query), stored, *where, scoring, results, team())
    return like(query, out)
