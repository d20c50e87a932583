"""The plain softmax's entropy and surprise in Triton, with no temperature, penalty or cut.

The programs that scan a row sum each tile around that tile's own maximum, since none knows the
row's. The program that draws then joins the tiles.
"""

import triton
import triton.language as tl

from ecusum_fast.kernels.decode_step import layout
from ecusum_fast.kernels.decode_step.triton_sampler import INF, TILE

LOWEST_Z = tl.constexpr(layout.LOWEST_Z)
SUMS = tl.constexpr(3)  # rows of `sum_tiles`


@triton.jit
def sum_tiles(
    row: tl.tuple, first: tl.tensor, sums_ptr: tl.tensor, SPAN: tl.constexpr, TILES: tl.constexpr
) -> None:
    """Store the maximum m of each of SPAN tiles, and its sums of e^z and z e^z for z = x - m.

    sums: float32 [SUMS, TILES]. A broken row's sums are never read.
    """
    logits_ptr, width, vocab = row[0], row[1], row[2]
    tiles = first + tl.arange(0, SPAN)
    ids = tiles[:, None] * TILE + tl.arange(0, TILE)[None, :]
    x = tl.load(logits_ptr + ids, mask=ids < width, other=0.0).to(tl.float32)
    x = tl.where((ids < vocab) & (x < INF), x, -INF)
    maxima = tl.max(x, axis=1)
    z = x - tl.where(maxima > -INF, maxima, 0.0)[:, None]
    weights = tl.where(z >= LOWEST_Z, tl.exp(z), 0.0)
    moments = tl.sum(weights * tl.maximum(z, LOWEST_Z), axis=1)
    real = tiles < tl.cdiv(vocab, TILE)
    tl.store(sums_ptr + tiles, maxima, mask=real)
    tl.store(sums_ptr + TILES + tiles, tl.sum(weights, axis=1), mask=real)
    tl.store(sums_ptr + 2 * TILES + tiles, moments, mask=real)


@triton.jit
def plain_scores(
    row: tl.tuple, token: tl.tensor, sums_ptr: tl.tensor, TILES: tl.constexpr
) -> tl.tuple:
    """H = ln sum e^z - sum z e^z / sum e^z; ln p(token) = z - ln sum e^z; z = x - max x."""
    tiles = tl.arange(0, TILES)
    real = tiles < tl.cdiv(row[2], TILE)
    maxima = tl.load(sums_ptr + tiles, mask=real, other=-INF)
    masses = tl.load(sums_ptr + TILES + tiles, mask=real, other=0.0)
    moments = tl.load(sums_ptr + 2 * TILES + tiles, mask=real, other=0.0)
    top = tl.max(maxima, axis=0)
    gaps = tl.maximum(maxima - top, LOWEST_Z)
    weights = tl.exp(gaps)
    mass = tl.sum(weights * masses, axis=0)
    moment = tl.sum(weights * (moments + gaps * masses), axis=0)
    gap = tl.load(row[0] + token).to(tl.float32) - top
    return tl.maximum(tl.log(mass) - moment / mass, 0.0), gap - tl.log(mass)
