"""Cut the contexts of decoding rows into pieces of about equal length, and join their results.

The number of programs depends on shapes alone, so a CUDA graph may hold it. Which context gets how
many of them is settled on the device, at each step.
"""

import torch
import triton
import triton.language as tl

from ecusum_fast.kernels.support.triton_launch import launch

INF = tl.constexpr(float("inf"))
GRAIN = tl.constexpr(64)  # A piece is a multiple of the longest block of keys.
MAX_SPLITS = 32
BUSY_PROGRAMS = 256  # about two for each multiprocessor of a large GPU


@triton.jit
def _contexts(tiles_ptr: tl.tensor, index: tl.tensor, count: tl.tensor) -> tl.tensor:
    tokens = tl.load(tiles_ptr + index * 4 + 1, mask=index < count, other=0)
    return tokens + tl.load(tiles_ptr + index * 4 + 2, mask=index < count, other=0)


@triton.jit
def _cut(context: tl.tensor, even: tl.tensor, most: tl.tensor) -> tl.tuple:
    """The length of a context's pieces, and how many it has after the first."""
    span = tl.cdiv(tl.maximum(even, tl.cdiv(context, most)), GRAIN) * GRAIN
    return span, tl.maximum(tl.cdiv(context, span) - 1, 0)


@triton.jit(do_not_specialize=["tiles", "spare", "most"])
def plan_kernel(
    tiles_ptr: tl.tensor,
    pieces_ptr: tl.tensor,
    tiles: tl.tensor,
    spare: tl.tensor,
    most: tl.tensor,
    BLOCK: tl.constexpr,
    BLOCK_S: tl.constexpr,
) -> None:
    """span >= sum(contexts) / spare, so the pieces after each tile's first number at most `spare`.

    One program for each tile. Its first piece has the tile's own row, and the others follow those
    of all tiles, in order.
    """
    tile = tl.program_id(0)
    total = tl.zeros([BLOCK], tl.int64)
    for start in range(0, tiles, BLOCK):
        total += _contexts(tiles_ptr, start + tl.arange(0, BLOCK), tiles)
    even = tl.maximum(tl.cdiv(tl.sum(total, axis=0), spare), 1).to(tl.int32)
    taken = tl.zeros([BLOCK], tl.int32)
    for start in range(0, tile, BLOCK):
        taken += _cut(_contexts(tiles_ptr, start + tl.arange(0, BLOCK), tile), even, most)[1]
    second = tiles + tl.sum(taken, axis=0)

    context = _contexts(tiles_ptr, tile, tiles)
    span, more = _cut(context, even, most)
    split = tl.arange(0, BLOCK_S)
    rows, used = pieces_ptr + tl.where(split == 0, tile, second + split - 1) * 4, split <= more
    tl.store(rows, tile + 1, mask=used)
    tl.store(rows + 1, split * span, mask=used)
    tl.store(rows + 2, tl.minimum((split + 1) * span, context), mask=used)
    tl.store(rows + 3, tl.where(more > 0, second, 0), mask=used)


def plan_pieces(tiles: torch.Tensor, kv_heads: int, splits: int | None = None) -> torch.Tensor:
    """int32 [pieces, 4]. An unused row is zeros.

    A row is (1 + its tile, its first key, the end of its keys, the row of the tile's second piece
    or 0 if the tile is whole).
    """
    if splits is not None:
        spare = len(tiles) * splits
    elif tiles.device.type == "cpu":  # The interpreter runs programs one after another.
        spare = 3
    else:  # Enough to occupy the GPU, and for no piece to be much longer than the mean context.
        spare = max(BUSY_PROGRAMS // kv_heads, len(tiles))
    pieces, most = tiles.new_zeros(len(tiles) + spare, 4), min(splits or MAX_SPLITS, MAX_SPLITS)
    args = tiles, pieces, len(tiles), spare, most
    launch(plan_kernel, (len(tiles),), *args, BLOCK=256, BLOCK_S=MAX_SPLITS, num_warps=2)
    return pieces


@triton.jit
def merge_kernel(
    parts_ptr: tl.tensor,
    log_mass_ptr: tl.tensor,
    pieces_ptr: tl.tensor,
    tiles_ptr: tl.tensor,
    out_ptr: tl.tensor,
    HEADS: tl.constexpr,
    DIM: tl.constexpr,
    BLOCK_S: tl.constexpr,
    BLOCK_D: tl.constexpr,
) -> None:
    """out = sum(mass_s * part_s) / sum(mass_s) over the pieces of a split token's head."""
    tile, head = tl.program_id(0), tl.program_id(1)
    second = tl.load(pieces_ptr + tile * 4 + 3)
    if second == 0:
        return
    token, position = tl.load(tiles_ptr + tile * 4).to(tl.int64), tl.load(tiles_ptr + tile * 4 + 2)
    split, dims = tl.arange(0, BLOCK_S), tl.arange(0, BLOCK_D)
    used = split * tl.load(pieces_ptr + tile * 4 + 2) <= position
    sources = tl.where(split == 0, tile, second + split - 1) * HEADS + head
    log_mass = tl.load(log_mass_ptr + sources, mask=used, other=-INF)
    top = tl.max(log_mass, axis=0)
    weights = tl.exp2(log_mass - tl.where(top > -INF, top, 0.0))
    real = used[:, None] & (dims < DIM)[None, :]
    parts = tl.load(parts_ptr + sources[:, None] * DIM + dims[None, :], mask=real, other=0.0)
    mass = tl.sum(weights, axis=0)
    result = tl.sum(parts * weights[:, None], axis=0) / tl.where(mass == 0, 1.0, mass)
    target = out_ptr + (token * HEADS + head) * DIM + dims
    tl.store(target, result.to(out_ptr.dtype.element_ty), mask=dims < DIM)
