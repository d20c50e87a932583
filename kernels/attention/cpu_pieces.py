"""Cut a step's tiles into pieces for the threads. A piece is some spans of one tile's context."""

from typing import Any

import numpy as np

from ecusum_fast.kernels.attention.cpu_plan import BLOCK, SPAN_BLOCKS
from ecusum_fast.kernels.support.jit import allocating_helper, helper

# A piece's tile, its first block and the one after its last. If the tile is split, each span is a
# piece, whose rows leave their softmaxes among the parts from PART on. Otherwise PART is -1.
TILE, FIRST, END, PART = range(4)
_TASKS_A_THREAD = 4


@helper
def _blocks_of(tile: Any, shared_blocks: int, window: int) -> tuple[int, int]:
    """Return the first block that is left for the tile to read, and the one after its last."""
    oldest = max(0, tile[2] + 1 - window) if window else 0
    return max(shared_blocks, oldest // BLOCK), (tile[2] + tile[1] + BLOCK - 1) // BLOCK


@allocating_helper
def plan_pieces(tiles: Any, shared_blocks: Any, heads: Any, window: int, threads: int) -> Any:
    """Return the pieces, each split tile as (tile, spans, first part), and the count of parts.

    `heads` counts those of the queries and those of the cache. A tile is split if one of the latter
    would take too large a share of a thread's time.
    """
    work, spans = np.empty(len(tiles), np.int64), np.empty(len(tiles), np.int64)
    total = count = splits = parts = 0
    for index in range(len(tiles)):
        first, end = _blocks_of(tiles[index], shared_blocks[index], window)
        work[index] = tiles[index, 1] * (end - first)
        spans[index] = (end + SPAN_BLOCKS - 1) // SPAN_BLOCKS - first // SPAN_BLOCKS
        total += work[index] * heads[1]
    for index in range(len(tiles)):
        if threads == 1 or work[index] * _TASKS_A_THREAD * threads <= total:
            spans[index] = tiles[index, 1] > 0
        count += spans[index]

    pieces, split, count = np.empty((count, 4), np.int64), np.empty((len(tiles), 3), np.int64), 0
    for index in range(len(tiles)):
        first, end = _blocks_of(tiles[index], shared_blocks[index], window)
        if spans[index] > 1:
            split[splits, 0], split[splits, 1], split[splits, 2] = index, spans[index], parts
            splits += 1
        for _ in range(spans[index]):
            piece, count = pieces[count], count + 1
            piece[TILE], piece[FIRST], piece[END], piece[PART] = index, first, end, -1
            if spans[index] > 1:
                first = (first // SPAN_BLOCKS + 1) * SPAN_BLOCKS
                piece[END], piece[PART] = min(first, end), parts
                parts += tiles[index, 1] * heads[0]
    return pieces, split[:splits], parts
