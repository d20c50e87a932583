"""Top-k and top-p in Numba, as a cut on logit - max logit, without a sort.

Both look for the highest cut at which the kept tokens' weights reach a target. Under top-k each
token weighs 1. A band of gaps that holds the cut is gathered from the tiles that reach it, and
searched by quickselect. `shape` is top-p, 1 / T and the lowest gap that counts towards the mass.
"""

from typing import Any

import numpy as np

from ecusum_fast.kernels.decode_step.cpu_sampler import weigh
from ecusum_fast.kernels.decode_step.layout import BAND, LOWEST_Z, TILE
from ecusum_fast.kernels.support import simd
from ecusum_fast.kernels.support.jit import helper
from ecusum_fast.kernels.support.vector_ir import LANES

_INF = np.float32(np.inf)


@helper
def _keep(values: Any, count: int, top: Any, low: Any, high: Any, out: Any) -> int:
    """Write the gaps below `top` that lie in [low, high), in place if wanted, and count them."""
    kept = 0
    for start in range(0, count, LANES):
        gaps = simd.load_first(values, start, count - start, -np.inf) - top
        kept += simd.store_between(simd.at(out, kept), gaps, low, high)
    return kept


@helper
def _gather(row: Any, low: Any, high: Any, band: Any) -> int:
    """`_keep` for a row, from the tiles that reach `low`."""
    logits, vocab, maxima, top = row
    count = 0
    for tile in range(len(maxima)):
        if maxima[tile] - top >= low:
            size = min(TILE, vocab - tile * TILE)
            count += _keep(simd.at(logits, tile * TILE), size, top, low, high, simd.at(band, count))
    return count


@helper
def _weight(band: Any, count: int, cut: Any, scale: Any) -> float:
    """The sum of e^(scale * gap) over the gaps at or above `cut`."""
    total, weights = 0.0, simd.stack(TILE)
    for start in range(0, count, TILE):
        total += float(weigh(band, start, count, (np.float32(0), scale, cut), weights)[0])
    return total


@helper
def _settle(row: Any, shape: Any, target: Any, reached: float) -> Any:
    """Narrow top-p's target until `reached` is clearly on one side of it.

    The target lies in [least, least + slack]. The tiles that reach `depth` are in `least`, and
    each of the others is bounded by its maximum. So a peaked row's long tail is never read again.
    """
    logits, vocab, maxima, top = row
    share, scale, floor = shape
    least, slack, depth = target
    weights = simd.stack(TILE)
    while least <= reached < least + slack:
        deeper = max(np.float32(min(depth, 0) - 4 * BAND / scale), floor)
        for tile in range(len(maxima)):
            if deeper <= maxima[tile] - top < depth:
                mass = weigh(logits, tile * TILE, vocab, (top, scale, floor), weights)[0]
                least += float(share) * float(mass)
        rest = simd.splat(0.0)
        for start in range(0, len(maxima), LANES):
            gap = simd.load_first(simd.at(maxima, 0), start, len(maxima) - start, -np.inf) - top
            bound = simd.zero_below(gap, floor, simd.exp(gap * scale))
            rest = rest + (bound - simd.zero_below(gap, deeper, bound))
        slack, depth = float(share) * TILE * float(simd.total(rest)), deeper
    return least, slack, depth


@helper
def _select(row: Any, shape: Any, target: Any, found: Any, scale: Any) -> Any:
    """The highest gap of a band at which the weights reach the target. The band is overwritten.

    `found` is the band, its length, its lower edge and the weight of all that lies above it.
    """
    band, count, cut, above = found
    turn, zero = 0, np.float32(0)
    while count:
        turn += 1
        pivot = band[turn * 2654435761 % count]  # Scattered, so that no order of ids is slow.
        reached = above + _weight(band, count, pivot, scale)
        target = _settle(row, shape, target, reached)
        if reached >= target[0]:
            # Next to 0 is a denormal, which a process may have set to count as 0.
            higher = np.nextafter(pivot, _INF) if pivot < 0 else _INF
            cut, count = pivot, _keep(band, count, zero, higher, _INF, band)
        else:
            above, count = reached, _keep(band, count, zero, cut, pivot, band)
    return cut


@helper
def _top_k(row: Any, band: Any, shape: Any, k: int) -> Any:
    """The k-th highest of the tiles' maxima bounds the k-th highest logit from below."""
    _, _, maxima, top = row
    cut, target, zero = shape[2], (float(k), 0.0, _INF), np.float32(0)
    count = _keep(simd.at(maxima, 0), len(maxima), top, cut, _INF, band)
    cut = _select(row, shape, target, (band, count, cut, 0.0), zero)
    return _select(row, shape, target, (band, _gather(row, cut, _INF, band), cut, 0.0), zero)


@helper
def _top_p(row: Any, band: Any, shape: Any, lowest: Any) -> Any:
    """Bands are gathered from the top down, until the target falls in one or `lowest` is met."""
    scale, target = shape[1], (0.0, np.inf, _INF)
    above, high = 0.0, _INF
    while high > lowest:
        cut = max(np.float32(min(high, 0) - BAND / scale), lowest)
        count = _gather(row, cut, high, band)
        reached = above + _weight(band, count, cut, scale)
        target = _settle(row, shape, target, reached)
        if reached >= target[0]:
            return _select(row, shape, target, (band, count, cut, above), scale)
        above, high = reached, cut
    return lowest


@helper
def raise_cut(row: Any, band: Any, scale: Any, cut: Any, top_k: int, top_p: Any) -> Any:
    """The highest of the cuts of top-k, top-p and min-p, which is `cut`.

    `row` is the logits, the vocabulary's size, and the maxima and the result of `scan`. `band`
    points to scratch for the vocabulary and a vector more.
    """
    floor = np.float32(LOWEST_Z / scale)
    if top_k:
        floor = _top_k(row, band, (top_p, scale, floor), top_k)
        cut = max(cut, floor)
    return _top_p(row, band, (top_p, scale, floor), cut) if top_p < 1 else cut
