"""Min-p sampling in Numba: read the row once, then revisit only the tiles that reach the cut."""

from typing import Any

import numpy as np

from ecusum_fast.kernels.decode_step.layout import FAILED, LOWEST_Z, TILE
from ecusum_fast.kernels.support import simd
from ecusum_fast.kernels.support.jit import helper
from ecusum_fast.kernels.support.vector_ir import LANES

_AHEAD = 4 * TILE


@helper
def philox(key_low: Any, key_high: Any, counter: Any) -> Any:
    """The first word of Philox4x32-10 at the counter (counter, 0, 0, 0)."""
    word, half = np.uint64(0xFFFFFFFF), np.uint64(32)
    c0, c1, c2, c3 = np.uint64(counter) & word, np.uint64(0), np.uint64(0), np.uint64(0)
    k0, k1 = np.uint64(key_low) & word, np.uint64(key_high) & word
    for _ in range(10):
        first, second = np.uint64(0xD2511F53) * c0, np.uint64(0xCD9E8D57) * c2
        c0, c1 = (second >> half) ^ c1 ^ k0, second & word
        c2, c3 = (first >> half) ^ c3 ^ k1, first & word
        k0, k1 = (k0 + np.uint64(0x9E3779B9)) & word, (k1 + np.uint64(0xBB67AE85)) & word
    return c0


@helper
def scan(logits: Any, vocab: int, maxima: Any) -> Any:
    """Fill `maxima` with each tile's maximum. Return the row's, or +inf if it holds a NaN."""
    whole, tail = vocab // TILE, simd.stack(TILE)
    for tile in range(whole):
        simd.prefetch(logits, tile * TILE + _AHEAD, (tile + 1) * TILE + _AHEAD)
        maxima[tile] = simd.run_maximum(logits, tile * TILE, TILE)
    if whole < len(maxima):
        for offset in range(0, TILE, LANES):
            start = min(whole * TILE + offset, vocab)
            simd.store(tail, offset, simd.load_first(logits, start, vocab - start, -np.inf))
        maxima[whole] = simd.run_maximum(tail, 0, TILE)
    top = np.float32(-np.inf)
    for tile in range(len(maxima)):
        if not maxima[tile] <= top:
            top = np.float32(np.inf) if np.isnan(maxima[tile]) else maxima[tile]
    return top


@helper
def weigh(logits: Any, start: int, vocab: int, shape: Any, weights: Any) -> Any:
    """Write a tile's weights e^z, 0 for dropped tokens. Return the sums of e^z and of z e^z."""
    top, inverse_temperature, cut = shape
    mass, moment = simd.splat(0.0), simd.splat(0.0)
    for offset in range(0, min(TILE, vocab - start), LANES):
        gap = simd.load_first(logits, start + offset, vocab - start - offset, -np.inf) - top
        z = simd.maximum(gap, cut) * inverse_temperature
        # Dropped lanes take e^0, since e^-87 would send its products into slow denormals.
        weight = simd.zero_below(gap, cut, simd.exp(simd.zero_below(gap, cut, z)))
        simd.store(weights, offset, weight)
        mass, moment = mass + weight, simd.fma(weight, z, moment)
    return simd.total(mass), simd.total(moment)


@helper
def draw(logits: Any, vocab: int, maxima: Any, shape: Any, uniform: float) -> Any:
    """The token at `uniform` of the CDF, the entropy and the token's log-probability.

    `shape` is the row's maximum, 1 / T and the cut. `maxima` comes from `scan`, and is overwritten.
    Sums across tiles are in float64: in float32 a flat row's tokens would drown in rounding.
    """
    top, inverse_temperature, cut = shape
    if not np.isfinite(top):
        return FAILED, 0.0, 0.0
    weights, masses = simd.stack(TILE), maxima
    mass, moment = 0.0, 0.0
    for tile in range(len(maxima)):
        tile_mass, tile_moment = np.float32(0), np.float32(0)
        if maxima[tile] - top >= cut:
            tile_mass, tile_moment = weigh(logits, tile * TILE, vocab, shape, weights)
        masses[tile] = tile_mass
        mass, moment = mass + float(tile_mass), moment + float(tile_moment)

    greedy = inverse_temperature == 0
    target = 0.0 if greedy else uniform * mass
    start, below, reached = 0, 0.0, 0.0
    for tile in range(len(masses)):
        if masses[tile] > 0 and reached <= target:
            start, below = tile * TILE, reached
            reached += masses[tile]
    weigh(logits, start, vocab, shape, weights)
    choice = 0
    for offset in range(min(TILE, vocab - start)):
        if weights[offset] > 0 and below <= target:
            choice = offset
            below += weights[offset]
    if greedy:
        return start + choice, 0.0, 0.0
    return start + choice, np.log(mass) - moment / mass, np.log(weights[choice] / mass)


@helper
def plain_scores(logits: Any, vocab: int, maxima: Any, token: int) -> Any:
    """Return the entropy and the token's log-probability, with no temperature, penalty or cut."""
    top, weights = scan(logits, vocab, maxima), simd.stack(TILE)
    mass, moment = 0.0, 0.0
    for start in range(0, vocab, TILE):
        sums = weigh(logits, start, vocab, (top, np.float32(1), np.float32(LOWEST_Z)), weights)
        mass, moment = mass + float(sums[0]), moment + float(sums[1])
    gap = simd.largest(simd.load_first(logits, token, 1, -np.inf)) - top
    return np.log(mass) - moment / mass, gap - np.log(mass)
