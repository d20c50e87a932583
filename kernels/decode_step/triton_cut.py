"""Top-k and top-p in Triton, as a cut on logit - max logit, without a sort.

Both look for the highest cut at which the kept tokens' weights reach a target. Under top-k each
token weighs 1. The search bisects, and each trial reads only the tiles that reach it.
"""

import triton
import triton.language as tl

from ecusum_fast.kernels.decode_step import layout
from ecusum_fast.kernels.decode_step.triton_sampler import INF, list_live, load_tiles

BAND = tl.constexpr(layout.BAND)
LOWEST_Z = tl.constexpr(layout.LOWEST_Z)


@triton.jit
def _measure(
    view: tl.tuple, cut: tl.tensor, scale: tl.tensor, TILES: tl.constexpr, SPAN: tl.constexpr
) -> tl.tuple:
    """The sum of e^(scale * gap) over the gaps at or above `cut`, the lowest of those gaps, and
    the highest of the others."""
    row, blocking, top, maxima_ptr, live_ptr = view
    count, unread = list_live(row, top, cut, maxima_ptr, live_ptr, TILES)
    total = tl.zeros([SPAN], tl.float64)
    last_kept, first_dropped = tl.zeros([SPAN], tl.float32), tl.full([SPAN], -INF, tl.float32)
    for first in range(0, count, SPAN):
        places = first + tl.arange(0, SPAN)
        tiles = tl.load(live_ptr + places, mask=places < count, other=0)
        gaps = load_tiles(row, tiles, places < count, blocking) - top
        kept = tl.where(gaps >= cut, gaps, 0.0)
        total += tl.sum(tl.where(gaps >= cut, tl.exp(kept * scale), 0.0), axis=1).to(tl.float64)
        last_kept = tl.minimum(last_kept, tl.min(kept, axis=1))
        first_dropped = tl.maximum(first_dropped, tl.max(tl.where(gaps >= cut, -INF, gaps), axis=1))
    tl.debug_barrier()  # The next trial rewrites the list of tiles.
    highest = tl.maximum(tl.max(first_dropped, axis=0), tl.max(unread, axis=0))
    return tl.sum(total, axis=0), tl.min(last_kept, axis=0), highest


@triton.jit
def raise_cut(
    view: tl.tuple,
    scale: tl.tensor,
    cut: tl.tensor,
    top_k: tl.tensor,
    top_p: tl.tensor,
    TILES: tl.constexpr,
    SPAN: tl.constexpr = 16,
) -> tl.tensor:
    """The highest of the cuts of top-k, top-p and min-p, which is `cut`.

    `view` is the row, whether it is blocked, its maximum, the maxima from `scan` and scratch for a
    list of tiles. One loop serves both rules, since each call of `_measure` is compiled anew.
    """
    low = LOWEST_Z / scale
    for rule in range(tl.where(top_k > 0, 0, 1), tl.where(top_p < 1, 2, 1)):
        counting = rule == 0
        # Top-p learns its target from a first trial, of all that top-k has kept.
        target = tl.where(counting, top_k, 0).to(tl.float64)
        high = tl.zeros([], tl.float32)
        while low < high:  # The answer is `low`, or the gap of a token in (low, high].
            trial = tl.maximum(0.5 * low + 0.5 * high, high - BAND / scale)
            trial = tl.where(target == 0, low, tl.where(trial > low, trial, high))
            reached, last_kept, first_dropped = _measure(
                view, trial, tl.where(counting, 0.0, scale), TILES, SPAN
            )
            if target == 0:
                target, low = top_p.to(tl.float64) * reached, tl.maximum(low, cut)
            elif reached >= target:
                low = last_kept
            else:
                high = first_dropped
    return tl.maximum(low, cut)
