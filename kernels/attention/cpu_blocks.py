"""Read blocks of a context for some rows of queries, with the routines of an `AttentionPlan`.

The rows' records follow the thread's workspace. Sizes and places are in bytes.
"""

from typing import Any

import numpy as np

from ecusum_fast.kernels.attention import cpu_plan as at
from ecusum_fast.kernels.attention import cpu_routines as r
from ecusum_fast.kernels.attention.cpu_plan import BLOCK, BLOCK_PAGES, SPAN_BLOCKS
from ecusum_fast.kernels.attention.cpu_softmax import cap_scores, clear, hide_scores, join
from ecusum_fast.kernels.attention.paging import PAGE
from ecusum_fast.kernels.support import simd
from ecusum_fast.kernels.support.atomics import call_address
from ecusum_fast.kernels.support.jit import helper


@helper
def record_of(workspace: int, plan: Any, row: int) -> int:
    return workspace + at.WORKSPACE + row * plan[r.RECORD_BYTES]


@helper
def _list_slabs(cache: Any, pages: Any, place: Any, slabs: Any, first: int) -> None:
    """Write the addresses of the slabs at a (tile, head, block), from the list's entry `first` on.

    The tile's last page fills the list.
    """
    (start, kv_heads, plan), (tile, head, block) = cache, place
    last = (tile[2] + tile[1] - 1) // PAGE
    for index in range(first, BLOCK_PAGES if last >= 0 else 0):
        slab = np.int64(pages[tile[3] + min(block * BLOCK_PAGES + index, last)]) * kv_heads + head
        slabs[index] = start + slab * plan[r.SLAB_BYTES]


@helper
def _read_block(reading: Any, seen: int) -> None:
    """The rows' first token sees `seen` tokens from the block's start, and each next, one more."""
    plan, workspace, rows, group, window, softcap, (tiles, key_pace, value_pace) = reading
    first = prefetched = zero = np.int64(0)
    for tile in range(tiles):
        height = (rows - first) // (tiles - tile)
        records = record_of(workspace, plan, first)
        tokens = BLOCK if seen >= BLOCK else min(BLOCK, seen + (first + height - 1) // group)
        if tokens > 0:
            keys = height, records, workspace, zero, tokens, prefetched, key_pace
            call_address(plan[r.SCORES], keys)
            for row in range(height if softcap or window or seen < BLOCK else 0):
                scores = simd.pointer(workspace + at.SCORES + row * at.ROW_BYTES, np.float32)
                end = seen + (first + row) // group
                if softcap:
                    cap_scores(scores, softcap)
                hide_scores(scores, end - window if window else 0, end)
            call_address(plan[r.WEIGHTS], (height, records, workspace))
        row, prefetched = 0, prefetched + key_pace * plan[r.KEY_TURNS]
        while row < height and tokens > 0:  # No row may meet a later token's value.
            own, count = BLOCK, height - row
            if seen < BLOCK:
                own = min(BLOCK, seen + (first + row) // group)
                count = min(count, group - (first + row) % group)
            if own > 0:
                record = record_of(workspace, plan, first + row)
                values = count, record, workspace, row, own, prefetched, value_pace
                call_address(plan[r.VALUES], values)
            row += count
        first, prefetched = first + height, prefetched + value_pace * plan[r.VALUE_TURNS]


@helper
def _share_out(plan: Any, rows: int) -> tuple[int, int, int]:
    """Count the register tiles, and the bytes of a slab that a turn of each product prefetches."""
    tiles, half = (rows + plan[r.TILE_ROWS] - 1) // plan[r.TILE_ROWS], plan[r.SLAB_BYTES] // 2
    keys, values = tiles * plan[r.KEY_TURNS], tiles * plan[r.VALUE_TURNS]
    return tiles, (half + keys - 1) // keys, (half + values - 1) // values


@helper
def read_blocks(
    step: Any, workspace: int, rows: int, place: Any, end: int, joined: int, upcoming: Any
) -> None:
    """Read from `place` up to the block `end`, and add each span to the softmaxes at `joined`.

    A place is a (tile, head, block). The last block prefetches the one at `upcoming`.
    """
    (cache, pages, group, (scale, window, softcap)), (tile, head, first) = step, place
    plan, slabs = cache[2], simd.pointer(workspace + at.SLABS, np.int64)
    next_slabs = simd.pointer(workspace + at.NEXT_SLABS, np.int64)
    reading = plan, workspace, rows, group, window, softcap, _share_out(plan, rows)
    simd.pointer(workspace + at.SCALE, np.float32)[0] = scale
    tile_pages, zero = (tile[2] + tile[1] + PAGE - 1) // PAGE, np.int64(0)
    for block in range(first, end):
        _list_slabs(cache, pages, (tile, head, block), slabs, zero)
        # A page prefetches the one in its place. So where the next block is short, this one's
        # other pages must fetch what follows that.
        ahead = (
            min(BLOCK_PAGES, tile_pages - (block + 1) * BLOCK_PAGES) if block + 1 < end else zero
        )
        if ahead > 0:
            _list_slabs(cache, pages, (tile, head, block + 1), next_slabs, zero)
        _list_slabs(cache, pages, upcoming, next_slabs, max(zero, ahead))
        for row in range(rows if block == first or block % SPAN_BLOCKS == 0 else 0):
            clear(record_of(workspace, plan, row), plan)
        _read_block(reading, tile[2] + 1 - block * BLOCK)
        for row in range(rows if block + 1 == end or (block + 1) % SPAN_BLOCKS == 0 else 0):
            join(joined + row * plan[r.SOFTMAX_BYTES], record_of(workspace, plan, row), plan)
