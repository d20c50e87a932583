"""Cut a step's tiles into pieces for the threads. A piece is some spans of one tile's context."""

from typing import Any

import numpy as np

from ecusum_fast.kernels.attention.cpu_plan import BLOCK, SPAN
from ecusum_fast.kernels.support.jit import helper, kernel

# A piece's tile, its first block and the one after its last. If the tile is split, each span is a
# piece, whose rows leave their softmaxes among the parts from PART on. Otherwise PART is -1.
TILE, FIRST, END, PART = range(4)
_TASKS_A_THREAD = 4


@helper
def blocks_of(tile: Any, window: int) -> tuple[int, int]:
    """Return the first block that the tile sees, and the one after its last."""
    oldest = max(0, tile[2] + 1 - window) if window else 0
    return oldest // BLOCK, (tile[2] + tile[1] + BLOCK - 1) // BLOCK


@helper
def _spans_of(tile: Any, window: int) -> tuple[int, int]:
    first, end = blocks_of(tile, window)
    return first * BLOCK // SPAN, (end * BLOCK + SPAN - 1) // SPAN


@kernel()
def plan_pieces(tiles: Any, group: int, kv_heads: int, window: int, threads: int) -> Any:
    """Return the pieces, each split tile as (tile, spans, first part), and the count of parts.

    A tile is split if one of its heads would take too large a share of a thread's time.
    """
    work = np.zeros(len(tiles), np.int64)
    for index in range(len(tiles)):
        first, end = blocks_of(tiles[index], window)
        work[index] = tiles[index, 1] * (end - first)
    most = work.sum() * kv_heads // (_TASKS_A_THREAD * threads) if threads > 1 else work.sum()
    spans = np.minimum(tiles[:, 1], 1).astype(np.int64)
    for index in range(len(tiles)):
        if work[index] > most:
            first, end = _spans_of(tiles[index], window)
            spans[index] = end - first

    pieces, split = np.empty((spans.sum(), 4), np.int64), np.empty(((spans > 1).sum(), 3), np.int64)
    count = splits = parts = 0
    for index in range(len(tiles)):
        first, end = blocks_of(tiles[index], window)
        if spans[index] > 1:
            split[splits, 0], split[splits, 1], split[splits, 2] = index, spans[index], parts
            splits += 1
        for _ in range(spans[index]):
            piece, count = pieces[count], count + 1
            piece[TILE], piece[FIRST], piece[END], piece[PART] = index, first, end, -1
            if spans[index] > 1:
                first = (first * BLOCK // SPAN + 1) * SPAN // BLOCK
                piece[END], piece[PART] = min(first, end), parts
                parts += tiles[index, 1] * group * kv_heads
    return pieces, split, parts
