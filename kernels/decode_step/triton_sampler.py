"""Min-p sampling in Triton: read the row once, then revisit only the tiles that reach the cut.

Several programs scan a row, and then one draws from it. That one passes per-tile values between
its own threads through global scratch, so a barrier stands between each write and the reads of it.
"""

import triton
import triton.language as tl

from ecusum_fast.kernels.decode_step import layout

TILE = tl.constexpr(layout.TILE)
GENERATED = tl.constexpr(layout.GENERATED)
INF = tl.constexpr(float("inf"))
FEW = tl.constexpr(8)  # Min-p seldom leaves more tiles of a trained model's logits.


@triton.jit
def load_tiles(row: tl.tuple, tiles: tl.tensor, live: tl.tensor, blocking: tl.tensor) -> tl.tensor:
    """Float32 logits [len(tiles), TILE] after the penalties and the block, with NaN as +inf."""
    logits_ptr, width, vocab, marked_ptr, penalty, seen_ptr, penalties, banned_ptr, history = row
    repetition, frequency, presence = penalties
    ids = tiles[:, None] * TILE + tl.arange(0, TILE)[None, :]
    # The load is masked by the padded width, which is aligned and so keeps it vectorised.
    x = tl.load(logits_ptr + ids, mask=live[:, None] & (ids < width), other=0.0).to(tl.float32)
    x = tl.where(x != x, INF, x)
    x = tl.where(live[:, None] & (ids < vocab), x, -INF)
    if (repetition != 1) | (frequency != 0) | (presence != 0):
        seen = tl.load(seen_ptr + ids, mask=live[:, None], other=0)
        for guess in range(0, history[3]):
            seen += tl.where(ids == tl.load(history[2] + guess), GENERATED, 0)
        factor = tl.where(seen > 0, tl.where(x < 0, repetition, 1.0 / repetition), 1.0)
        # Spelled as fma, since the scan and the draw must round alike whatever else gets fused.
        counts = (seen >> 1).to(tl.float32)  # without the prompt's bit
        x = tl.fma(x, factor, tl.fma(counts, -frequency, tl.where(counts > 0, -presence, 0.0)))
    if penalty != 0:
        x -= penalty * tl.load(marked_ptr + ids, mask=live[:, None], other=0).to(tl.float32)
    if blocking:
        banned = tl.load(banned_ptr + ids, mask=live[:, None], other=0) != 0
        x = tl.where(banned & (x < INF), -INF, x)
    return x


@triton.jit
def scan(
    row: tl.tuple, first: tl.tensor, blocking: tl.tensor, maxima_ptr: tl.tensor, SPAN: tl.constexpr
) -> None:
    """Store the maximum of each of SPAN tiles."""
    tiles = first + tl.arange(0, SPAN)
    real = tiles < tl.cdiv(row[2], TILE)
    tl.store(maxima_ptr + tiles, tl.max(load_tiles(row, tiles, real, blocking), axis=1), mask=real)


@triton.jit
def scan_plain(
    logits_ptr: tl.tensor, first: tl.tensor, maxima_ptr: tl.tensor, SPAN: tl.constexpr
) -> None:
    """`scan` for whole tiles without penalties, in far fewer registers and instructions."""
    tiles = first + tl.arange(0, SPAN)
    x = tl.load(logits_ptr + tiles[:, None] * TILE + tl.arange(0, TILE)[None, :]).to(tl.float32)
    tl.store(maxima_ptr + tiles, tl.max(tl.where(x != x, INF, x), axis=1))


@triton.jit
def highest(row: tl.tuple, maxima_ptr: tl.tensor, TILES: tl.constexpr) -> tl.tensor:
    every = tl.arange(0, TILES)
    maxima = tl.load(maxima_ptr + every, mask=every < tl.cdiv(row[2], TILE), other=-INF)
    return tl.max(maxima, axis=0)


@triton.jit
def list_live(
    row: tl.tuple,
    top: tl.tensor,
    cut: tl.tensor,
    maxima_ptr: tl.tensor,
    live_ptr: tl.tensor,
    TILES: tl.constexpr,
) -> tl.tuple:
    """List the tiles that reach the cut. Return their count, and the others' highest gaps."""
    every = tl.arange(0, TILES)
    gaps = tl.load(maxima_ptr + every, mask=every < tl.cdiv(row[2], TILE), other=-INF) - top
    reaches = (gaps >= cut).to(tl.int32)
    tl.store(live_ptr + tl.cumsum(reaches, axis=0) - 1, every, mask=reaches != 0)
    count = tl.sum(reaches, axis=0)
    tl.debug_barrier()
    return count, tl.where(gaps >= cut, -INF, gaps)


@triton.jit
def weigh(logits: tl.tensor, top: tl.tensor, scale: tl.tensor, cut: tl.tensor) -> tl.tuple:
    """z = (logit - max) / T and e^z, both 0 for dropped tokens."""
    kept = logits - top >= cut
    z = tl.where(kept, logits - top, 0.0) * scale
    return z, tl.where(kept, tl.exp(z), 0.0)


@triton.jit
def _invert(weights: tl.tensor, target: tl.tensor) -> tl.tensor:
    """The first index whose running sum passes `target`, and never one of weight 0."""
    index = tl.arange(0, weights.shape[0])
    last = tl.max(tl.where(weights > 0, index, 0), axis=0)
    passed = (weights > 0) & (tl.cumsum(weights, axis=0) > target)
    return tl.min(tl.where(passed, index, last), axis=0)


@triton.jit
def _draw_listed(
    view: tl.tuple,
    count: tl.tensor,
    scale: tl.tensor,
    cut: tl.tensor,
    uniform: tl.tensor,
    SPAN: tl.constexpr,
    MOST: tl.constexpr,
) -> tl.tuple:
    """Draw from the `count` listed tiles, at most MOST, which are read SPAN at a time.

    Their masses take the place of the maxima. Sums across tiles are in float64: in float32 a flat
    row's tokens would drown in rounding.
    """
    row, blocking, top, values_ptr, live_ptr = view
    moments = tl.zeros([SPAN], tl.float32)
    for first in range(0, count, SPAN):
        places = first + tl.arange(0, SPAN)
        tiles = tl.load(live_ptr + places, mask=places < count, other=0)
        zs, weights = weigh(load_tiles(row, tiles, places < count, blocking), top, scale, cut)
        tl.store(values_ptr + places, tl.sum(weights, axis=1), mask=places < count)
        moments += tl.sum(weights * zs, axis=1)
    tl.debug_barrier()

    every = tl.arange(0, MOST)
    masses = tl.load(values_ptr + every, mask=every < count, other=0.0).to(tl.float64)
    mass = tl.sum(masses, axis=0)
    target = tl.where(scale == 0, 0.0, uniform * mass)
    place = _invert(masses, target)
    target -= tl.sum(tl.where(every < place, masses, 0.0), axis=0)
    tile = tl.load(live_ptr + place)
    one = tl.full([1], 1, tl.int32)
    logits = tl.reshape(load_tiles(row, tile * one, one > 0, blocking), [TILE])
    z, weight = weigh(logits, top, scale, cut)
    choice = _invert(weight.to(tl.float64), target)

    log_mass = tl.log(mass.to(tl.float32))
    entropy = tl.maximum(log_mass - tl.sum(moments, axis=0) / mass.to(tl.float32), 0.0)
    logprob = tl.sum(tl.where(tl.arange(0, TILE) == choice, z, 0.0), axis=0) - log_mass
    greedy = scale == 0
    return tile * TILE + choice, tl.where(greedy, 0.0, entropy), tl.where(greedy, 0.0, logprob)


@triton.jit
def draw(
    view: tl.tuple,
    scale: tl.tensor,
    cut: tl.tensor,
    uniform: tl.tensor,
    SPAN: tl.constexpr,
    TILES: tl.constexpr,
) -> tl.tuple:
    """The token at `uniform` of the CDF, the entropy and the token's log-probability.

    `view` is the row, whether it is blocked, its maximum, the maxima from `scan` and scratch for a
    list of tiles.
    """
    count, _ = list_live(view[0], view[2], cut, view[3], view[4], TILES)
    if count <= FEW:
        token, entropy, logprob = _draw_listed(view, count, scale, cut, uniform, FEW, FEW)
    else:
        token, entropy, logprob = _draw_listed(view, count, scale, cut, uniform, SPAN, TILES)
    return token, entropy, logprob
