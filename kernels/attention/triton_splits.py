"""Cut the contexts of tiles into pieces of about equal length, and join their results.

The number of programs depends on shapes alone, so a CUDA graph may hold it. Which context gets how
many of them is settled on the device, at each step.
"""

from typing import NamedTuple

import torch
import triton
import triton.language as tl

from ecusum_fast.kernels.attention.triton_sharing import (
    FIRST_PART,
    GRAIN,
    PARTS,
    SHARED,
    TEAM,
    form_teams,
)
from ecusum_fast.kernels.support.triton_launch import launch

INF = tl.constexpr(float("inf"))
MAX_SPLITS = 32
LONGER_SPAN = 256  # Below this many keys, a longer tile's parts would outweigh what it reads.
# A shared piece leaves a part for each member. To bound the parts' memory, sharing makes pieces at
# most this many times shorter.
MOST_FINER = tl.constexpr(4)


class Plan(NamedTuple):
    """The pieces of some tiles' contexts. The result of a piece of a split context is a *part*.

    A row of `pieces` is (1 + its tile, its first key, the end of its keys, 1 + the part that takes
    its result or 0 if the tile is whole). An unused row is zeros. A tile's parts are consecutive,
    with those of its shared keys first. The pieces of shared keys are listed for the leader alone.
    """

    pieces: torch.Tensor  # int32 [pieces, 4]
    of_tiles: torch.Tensor  # int32 [tiles, 4], with the columns of `triton_sharing.py`
    most_parts: int


@triton.jit
def _lengths(tables: tl.tuple, index: tl.tensor, count: tl.tensor) -> tl.tuple:
    """A tile's keys, those of them that it shares, and whether it leads a team."""
    tile, plan, real = tables[0] + index * 4, tables[1] + index * 4, index < count
    context = tl.load(tile + 1, mask=real, other=0) + tl.load(tile + 2, mask=real, other=0)
    leads = tl.minimum(tl.load(plan + TEAM, mask=real, other=0), 1)
    return context, tl.load(plan + SHARED, mask=real, other=0), leads


@triton.jit
def _span(keys: tl.tensor, even: tl.tensor, most: tl.tensor) -> tl.tensor:
    return tl.cdiv(tl.maximum(even, tl.cdiv(keys, most)), GRAIN) * GRAIN


@triton.jit
def _cut(lengths: tl.tuple, even: tl.tensor, most: tl.tensor, BLOCK_S: tl.constexpr) -> tl.tuple:
    """The length and the number of the pieces of a tile's shared keys, and then of its own."""
    context, shared, _ = lengths
    shared_span = _span(shared, even, tl.minimum(most, BLOCK_S * 3 // 4))
    shared_pieces = tl.cdiv(shared, shared_span)
    span = _span(context - shared, even, tl.minimum(most, BLOCK_S - shared_pieces))
    return shared_span, shared_pieces, span, tl.maximum(tl.cdiv(context - shared, span), 1)


@triton.jit(do_not_specialize=["tiles", "spare", "most", "least"])
def plan_kernel(
    tiles_ptr: tl.tensor,
    pieces_ptr: tl.tensor,
    plans_ptr: tl.tensor,
    tiles: tl.tensor,
    spare: tl.tensor,
    most: tl.tensor,
    least: tl.tensor,
    BLOCK: tl.constexpr,
    BLOCK_S: tl.constexpr,
) -> None:
    """A span is at least the keys to read over `spare`, which bounds the pieces and the parts.

    One program for each tile. The first piece of its own keys has the tile's own row, and its other
    pieces follow those of all tiles, in order.
    """
    tile, tables = tl.program_id(0), (tiles_ptr, plans_ptr)
    seen, read = tl.zeros([BLOCK], tl.int64), tl.zeros([BLOCK], tl.int64)
    for start in range(0, tiles, BLOCK):
        contexts, prefixes, leaders = _lengths(tables, start + tl.arange(0, BLOCK), tiles)
        seen += contexts
        read += contexts - prefixes * (1 - leaders)
    work = tl.maximum(tl.sum(read, axis=0), tl.cdiv(tl.sum(seen, axis=0), MOST_FINER))
    even = tl.maximum(tl.cdiv(work, spare), least).to(tl.int32)
    rows_before, parts_before = tl.zeros([BLOCK], tl.int32), tl.zeros([BLOCK], tl.int32)
    for start in range(0, tile, BLOCK):
        others = _lengths(tables, start + tl.arange(0, BLOCK), tile)
        cuts = _cut(others, even, most, BLOCK_S)
        rows_before += cuts[1] * others[2] + cuts[3] - 1
        parts_before += tl.where(cuts[1] + cuts[3] > 1, cuts[1] + cuts[3], 0)
    second, first_part = tiles + tl.sum(rows_before, axis=0), tl.sum(parts_before, axis=0)

    context, shared, leads = _lengths(tables, tile, tiles)
    shared_span, shared_pieces, span, own_pieces = _cut(
        (context, shared, leads), even, most, BLOCK_S
    )
    parts, split = shared_pieces + own_pieces, tl.arange(0, BLOCK_S)
    own = split - shared_pieces  # It is negative for a piece of the shared keys.
    begin = tl.where(own < 0, split * shared_span, shared + own * span)
    stop = tl.where(
        own < 0, tl.minimum(begin + shared_span, shared), tl.minimum(begin + span, context)
    )
    row = second + tl.where(own < 0, own_pieces - 1 + split, own - 1)
    rows = pieces_ptr + tl.where(own == 0, tile, row) * 4
    used = (split < parts) & (split >= shared_pieces * (1 - leads))
    tl.store(rows, tile + 1, mask=used)
    tl.store(rows + 1, begin, mask=used)
    tl.store(rows + 2, stop, mask=used)
    tl.store(rows + 3, tl.where(parts > 1, first_part + split + 1, 0), mask=used)
    tl.store(plans_ptr + tile * 4 + FIRST_PART, first_part)
    tl.store(plans_ptr + tile * 4 + PARTS, tl.where(parts > 1, parts, 0))


def plan_pieces(
    tiles: torch.Tensor,
    pages: torch.Tensor,
    kv_heads: int,
    splits: int | None = None,
    longer: bool = False,
    programs: int = 256,
    members: int = 1,
) -> Plan:
    """Plan single tokens, in teams of up to `members`, or else `longer` tiles.

    There are about `programs` programs, to keep the GPU busy.
    """
    count, least = len(tiles), 1
    if splits is not None:
        spare = count * splits
    elif tiles.device.type == "cpu":  # The interpreter runs programs one after another.
        spare = 3
    elif longer:
        spare, least = max(programs // kv_heads, 1), LONGER_SPAN
    else:  # Enough to occupy the GPU, and for no piece to be much longer than the mean context.
        spare = max(programs // kv_heads, count)
    # Beside the spare pieces, each tile has one, and so has each team.
    table = tiles.new_zeros(2 * count + spare + (count // 2 if members > 1 else 0), 4)
    plans, pieces, most_parts = table[:count], table[count:], 2 * spare
    if members > 1:
        form_teams(tiles, pages, plans, members)
        most_parts = min(members, MOST_FINER.value) * spare + 2 * count
    args = tiles, pieces, plans, count, spare, min(splits or MAX_SPLITS, MAX_SPLITS), least
    launch(plan_kernel, (count,), *args, BLOCK=256, BLOCK_S=MAX_SPLITS, num_warps=2)
    return Plan(pieces, plans, most_parts)


@triton.jit
def merge_kernel(
    parts_ptr: tl.tensor,
    log_mass_ptr: tl.tensor,
    plans_ptr: tl.tensor,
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
    part, pieces = tl.load(plans_ptr + tile * 4 + FIRST_PART), tl.load(plans_ptr + tile * 4 + PARTS)
    if pieces == 0:
        return
    first, count = tl.load(tiles_ptr + tile * 4).to(tl.int64), tl.load(tiles_ptr + tile * 4 + 1)
    split, dims = tl.arange(0, BLOCK_S), tl.arange(0, BLOCK_D)
    used = split < pieces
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
