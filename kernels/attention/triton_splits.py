"""Cut the contexts of tiles into pieces of about equal length, and join their results.

The number of programs depends on shapes alone, so a CUDA graph may hold it. Which context gets how
many of them is settled on the device, at each step.
"""

import torch
import triton
import triton.language as tl

from ecusum_fast.kernels.support.triton_launch import launch

INF = tl.constexpr(float("inf"))
GRAIN = tl.constexpr(64)  # A piece is a multiple of this many keys, and so of a page.
MAX_SPLITS = 32
LONGER_SPAN = 256  # Below this many keys, a longer tile's parts would outweigh what it reads.


@triton.jit
def _contexts(tiles_ptr: tl.tensor, index: tl.tensor, count: tl.tensor) -> tl.tensor:
    tokens = tl.load(tiles_ptr + index * 4 + 1, mask=index < count, other=0)
    return tokens + tl.load(tiles_ptr + index * 4 + 2, mask=index < count, other=0)


@triton.jit
def _cut(context: tl.tensor, even: tl.tensor, most: tl.tensor) -> tl.tuple:
    """The length of a context's pieces, and how many it has after the first."""
    span = tl.cdiv(tl.maximum(even, tl.cdiv(context, most)), GRAIN) * GRAIN
    return span, tl.maximum(tl.cdiv(context, span) - 1, 0)


@triton.jit(do_not_specialize=["tiles", "spare", "most", "least"])
def plan_kernel(
    tiles_ptr: tl.tensor,
    pieces_ptr: tl.tensor,
    tiles: tl.tensor,
    spare: tl.tensor,
    most: tl.tensor,
    least: tl.tensor,
    BLOCK: tl.constexpr,
    BLOCK_S: tl.constexpr,
) -> None:
    """span >= sum(contexts) / spare, so the pieces after each tile's first number at most `spare`.

    One program for each tile. Its first piece has the tile's own row, and the others follow those
    of all tiles, in order. Only split tiles have parts, so those number at most twice `spare`.
    """
    tile = tl.program_id(0)
    total = tl.zeros([BLOCK], tl.int64)
    for start in range(0, tiles, BLOCK):
        total += _contexts(tiles_ptr, start + tl.arange(0, BLOCK), tiles)
    even = tl.maximum(tl.cdiv(tl.sum(total, axis=0), spare), least).to(tl.int32)
    taken, parts = tl.zeros([BLOCK], tl.int32), tl.zeros([BLOCK], tl.int32)
    for start in range(0, tile, BLOCK):
        others = _cut(_contexts(tiles_ptr, start + tl.arange(0, BLOCK), tile), even, most)[1]
        taken += others
        parts += others + tl.minimum(others, 1)
    second, first_part = tiles + tl.sum(taken, axis=0), tl.sum(parts, axis=0)

    context = _contexts(tiles_ptr, tile, tiles)
    span, more = _cut(context, even, most)
    split = tl.arange(0, BLOCK_S)
    rows, used = pieces_ptr + tl.where(split == 0, tile, second + split - 1) * 4, split <= more
    tl.store(rows, tile + 1, mask=used)
    tl.store(rows + 1, split * span, mask=used)
    tl.store(rows + 2, tl.minimum((split + 1) * span, context), mask=used)
    tl.store(rows + 3, tl.where(more > 0, first_part + split + 1, 0), mask=used)


def plan_pieces(
    tiles: torch.Tensor,
    kv_heads: int,
    splits: int | None = None,
    longer: bool = False,
    programs: int = 256,
) -> torch.Tensor:
    """int32 [pieces, 4], for single tokens or for `longer` tiles. An unused row is zeros.

    A row is (1 + its tile, its first key, the end of its keys, 1 + the part that takes its result
    or 0 if the tile is whole). A tile's parts are consecutive. `programs` keep the GPU busy.
    """
    least = 1
    if splits is not None:
        spare = len(tiles) * splits
    elif tiles.device.type == "cpu":  # The interpreter runs programs one after another.
        spare = 3
    elif longer:
        spare, least = max(programs // kv_heads, 1), LONGER_SPAN
    else:  # Enough to occupy the GPU, and for no piece to be much longer than the mean context.
        spare = max(programs // kv_heads, len(tiles))
    pieces, most = tiles.new_zeros(len(tiles) + spare, 4), min(splits or MAX_SPLITS, MAX_SPLITS)
    args = tiles, pieces, len(tiles), spare, most, least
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
    TOKENS: tl.constexpr = 1,
) -> None:
    """out = sum(mass_s * part_s) / sum(mass_s) over the pieces of one head of a split tile."""
    tile, head = tl.program_id(0), tl.program_id(1)
    part = tl.load(pieces_ptr + tile * 4 + 3) - 1
    if part < 0:
        return
    first, count = tl.load(tiles_ptr + tile * 4).to(tl.int64), tl.load(tiles_ptr + tile * 4 + 1)
    split, dims = tl.arange(0, BLOCK_S), tl.arange(0, BLOCK_D)
    used = split * tl.load(pieces_ptr + tile * 4 + 2) < tl.load(tiles_ptr + tile * 4 + 2) + count
    real = used[:, None] & (dims < DIM)[None, :]
    for token in range(0, count):
        sources = ((part + split) * TOKENS + token) * HEADS + head
        log_mass = tl.load(log_mass_ptr + sources, mask=used, other=-INF)
        top = tl.max(log_mass, axis=0)
        weights = tl.exp2(log_mass - tl.where(top > -INF, top, 0.0))
        parts = tl.load(parts_ptr + sources[:, None] * DIM + dims[None, :], mask=real, other=0.0)
        mass = tl.sum(weights, axis=0)
        result = tl.sum(parts * weights[:, None], axis=0) / tl.where(mass == 0, 1.0, mass)
        target = out_ptr + ((first + token) * HEADS + head) * DIM + dims
        tl.store(target, result.to(out_ptr.dtype.element_ty), mask=dims < DIM)
