"""softmax(scale Q K^T) V in Triton, with an online softmax over the pages in place."""

import math

import torch
import triton
import triton.language as tl

from ecusum_fast.kernels.attention import paging
from ecusum_fast.kernels.attention.paging import LayerCache, PagedBatch, tile_tokens
from ecusum_fast.kernels.attention.triton_blocks import (
    DEFAULT_BLOCKS,
    AttentionBlocks,
    launch_options,
)
from ecusum_fast.kernels.attention.triton_codes import load_codes
from ecusum_fast.kernels.attention.triton_sharing import FIRST_PART, SHARED, TEAM
from ecusum_fast.kernels.attention.triton_splits import MAX_SPLITS, merge_kernel, plan_pieces
from ecusum_fast.kernels.support.triton_launch import launch

PAGE = tl.constexpr(paging.PAGE)
INF = tl.constexpr(float("inf"))
LOG2_E = tl.constexpr(math.log2(math.e))


@triton.jit
def _attend_block(
    softmax: tl.tuple,
    queries: tl.tuple,
    cache: tl.tuple,
    sides_ptr: tl.tensor,
    start: tl.tensor,
    stop: tl.tensor,
    KIND: tl.constexpr,
    KV_HEADS: tl.constexpr,
    DIM: tl.constexpr,
    BLOCK_N: tl.constexpr,
    WINDOW: tl.constexpr,
    SOFTCAP: tl.constexpr,
    CAUSAL: tl.constexpr,
) -> tl.tuple:
    """Add the BLOCK_N keys from `start` to an online softmax, but none from `stop` on.

    `softmax` is each row's highest score, its sum of weights and its weighted sum of values.
    CAUSAL says that some of the keys may come after a row's own token.
    """
    top, mass, total = softmax
    query, positions, scale = queries
    keys_ptr, values_ptr, pages_ptr, kv_head = cache
    BLOCK_D: tl.constexpr = query.shape[1]
    columns, dims = start + tl.arange(0, BLOCK_N), tl.arange(0, BLOCK_D)
    if sides_ptr is None:
        # A large pool passes 2^31 elements.
        page = tl.load(pages_ptr + columns // PAGE, mask=columns < stop, other=0).to(tl.int64)
        cell = (page * KV_HEADS + kv_head) * PAGE + columns % PAGE
        cells = cell[:, None] * DIM + dims[None, :]
        # Unwritten cells may hold NaN, which a weight of 0 would not cancel.
        written = (columns < stop)[:, None] & (dims < DIM)[None, :]
        keys = tl.load(keys_ptr + cells, mask=written, other=0.0).to(query.dtype)
        values = tl.load(values_ptr + cells, mask=written, other=0.0).to(query.dtype)
    else:
        keys = load_codes(
            (keys_ptr, sides_ptr), pages_ptr, kv_head, start, stop,
            KIND, KV_HEADS, DIM, BLOCK_N, BLOCK_D, True,
        ).to(query.dtype)  # fmt: skip
        values = load_codes(
            (values_ptr, sides_ptr), pages_ptr, kv_head, start, stop,
            KIND, KV_HEADS, DIM, BLOCK_N, BLOCK_D, False,
        ).to(query.dtype)  # fmt: skip
    scores = tl.dot(query, tl.trans(keys), input_precision="ieee") * scale
    if SOFTCAP > 0:  # tanh x = 1 - 2 / (e^2x + 1)
        scores = SOFTCAP - 2 * SOFTCAP / (tl.exp(scores * (2 / SOFTCAP)) + 1)
    visible = (columns < stop)[None, :]
    if CAUSAL:
        # A token that overflowed must spoil only the rows that see it: 0 * inf is NaN.
        sound = tl.abs(values.to(tl.float32)) < INF
        scores += tl.where(tl.min(sound.to(tl.int32), axis=1) > 0, 0.0, INF)[None, :]
        values = tl.where(sound, values, tl.zeros_like(values))
        visible &= columns[None, :] <= positions[:, None]
    if WINDOW > 0:
        visible &= columns[None, :] > positions[:, None] - WINDOW
    scores = tl.where(visible, scores, -INF)
    new_top = tl.maximum(top, tl.max(scores, axis=1))
    shift = tl.where(new_top > -INF, new_top, 0.0)
    weights, decay = tl.exp2(scores - shift[:, None]), tl.exp2(top - shift)
    total = tl.dot(weights.to(query.dtype), values, total * decay[:, None], input_precision="ieee")
    return new_top, mass * decay + tl.sum(weights, axis=1), total


@triton.jit
def attention_kernel(
    query_ptr: tl.tensor,
    keys_ptr: tl.tensor,
    values_ptr: tl.tensor,
    tiles_ptr: tl.tensor,
    pages_ptr: tl.tensor,
    out_ptr: tl.tensor,
    scale: tl.tensor,
    pieces_ptr: tl.tensor,
    plans_ptr: tl.tensor,
    parts_ptr: tl.tensor,
    log_mass_ptr: tl.tensor,
    sinks_ptr: tl.tensor,
    sides_ptr: tl.tensor,
    KV_HEADS: tl.constexpr,
    GROUP: tl.constexpr,
    DIM: tl.constexpr,
    BLOCK_M: tl.constexpr,
    BLOCK_N: tl.constexpr,
    BLOCK_D: tl.constexpr,
    WIDEN: tl.constexpr,
    WINDOW: tl.constexpr = 0,
    SOFTCAP: tl.constexpr = 0.0,
    SLICES: tl.constexpr = 1,
    TOKENS: tl.constexpr = 1,
    KIND: tl.constexpr = "auto",
    TEAMS: tl.constexpr = False,
) -> None:
    """One tile's queries of one head group, against their context or one piece of it.

    out: [tokens, heads, DIM]. `scale` and SOFTCAP include log2(e). A piece of a split context goes
    to parts [parts, TOKENS, heads, DIM] instead of `out`, with the base-2 log of its softmax
    denominator in log_mass [parts, TOKENS, heads]. With TEAMS, a piece of shared keys has the
    queries of the tile's whole team, and leaves a part for each member.
    """
    piece, kv_head = pieces_ptr + tl.program_id(0) * 4, tl.program_id(1)
    index = tl.load(piece) - 1
    if index < 0:
        return
    tile = tiles_ptr + index * 4
    first, count = tl.load(tile).to(tl.int64), tl.load(tile + 1)
    if count * GROUP <= tl.program_id(2) * BLOCK_M:  # No tile, or a slice past its last row.
        return
    position, pages_ptr = tl.load(tile + 2), pages_ptr + tl.load(tile + 3)
    begin, stop = tl.load(piece + 1), tl.load(piece + 2)
    rows, dims = tl.arange(0, BLOCK_M), tl.arange(0, BLOCK_D)
    if SLICES > 1:  # The tile's rows are shared among that many programs.
        rows += tl.program_id(2) * BLOCK_M
    token = rows // GROUP
    in_batch, positions, in_parts = first + token, position + token, token
    if TEAMS:
        plan = plans_ptr + index * 4
        count = tl.where(begin < tl.load(plan + SHARED), tl.load(plan + TEAM), 1)
        member = tl.minimum(token, count - 1) * 4
        in_batch, positions = tl.load(tile + member).to(tl.int64), tl.load(tile + member + 2)
        in_parts = tl.load(plan + member + FIRST_PART) - tl.load(plan + FIRST_PART)
    heads = (in_batch * KV_HEADS + kv_head) * GROUP + rows % GROUP
    real = (token < count)[:, None] & (dims < DIM)[None, :]
    query = tl.load(query_ptr + heads[:, None] * DIM + dims[None, :], mask=real, other=0.0)
    if WIDEN:
        query = query.to(tl.float32)

    top = tl.full([BLOCK_M], -INF, tl.float32)
    mass = tl.zeros([BLOCK_M], tl.float32)
    total = tl.zeros([BLOCK_M, BLOCK_D], tl.float32)
    if sinks_ptr is not None:  # A sink is a key before the first piece's.
        sinks = tl.load(sinks_ptr + kv_head * GROUP + rows % GROUP).to(tl.float32) * LOG2_E
        top, mass = tl.where(begin == 0, sinks, top), tl.where(begin == 0, 1.0, mass)
    cache, softmax = (keys_ptr, values_ptr, pages_ptr, kv_head), (top, mass, total)
    queries = (query, positions, scale)
    # Every row sees all of the keys before the tile's own tokens. Their loop has no branch, so
    # Triton can load several blocks ahead.
    unmasked = stop
    if TOKENS > 1:
        unmasked = begin + tl.maximum(position + 1 - begin, 0) // BLOCK_N * BLOCK_N
        unmasked = tl.minimum(unmasked, stop)
    for start in range(begin, unmasked, BLOCK_N):
        softmax = _attend_block(
            softmax, queries, cache, sides_ptr, start, unmasked,
            KIND, KV_HEADS, DIM, BLOCK_N, WINDOW, SOFTCAP, False,
        )  # fmt: skip
    if TOKENS > 1:
        for start in tl.range(unmasked, stop, BLOCK_N, num_stages=1):
            softmax = _attend_block(
                softmax, queries, cache, sides_ptr, start, stop,
                KIND, KV_HEADS, DIM, BLOCK_N, WINDOW, SOFTCAP, True,
            )  # fmt: skip

    top, mass, total = softmax
    mass = tl.where(mass == 0, 1.0, mass)
    result = total / mass[:, None]
    part = tl.load(piece + 3) - 1
    split_tokens = count * tl.minimum(part + 1, 1)  # all, or none
    whole, partial = real & (token >= split_tokens)[:, None], token < split_tokens
    parts = ((part * TOKENS + in_parts) * KV_HEADS + kv_head) * GROUP + rows % GROUP
    tl.store(parts_ptr + parts[:, None] * DIM + dims[None, :], result, mask=real & partial[:, None])
    tl.store(log_mass_ptr + parts, top + tl.log2(mass), mask=partial)
    targets = out_ptr + heads[:, None] * DIM + dims[None, :]
    tl.store(targets, result.to(out_ptr.dtype.element_ty), mask=whole)


def attention(
    query: torch.Tensor,
    cache: LayerCache,
    batch: PagedBatch,
    scale: float,
    splits: int | None = None,
    *,
    window: int = 0,
    softcap: float = 0.0,
    sinks: torch.Tensor | None = None,
    blocks: AttentionBlocks = DEFAULT_BLOCKS,
) -> torch.Tensor:
    """See `reference.attention`. Single tokens and longer tiles each get their own variant.

    A tile's context is split by its length; `splits` asks for up to that many pieces.
    """
    query, batch = query.contiguous(), batch.within(window)
    _, heads, dim = query.shape
    kv_heads, block_d = cache.keys.shape[1], max(16, triton.next_power_of_2(dim))
    group, out = heads // kv_heads, torch.empty_like(query)
    memo = {} if batch.memo is None else batch.memo

    def attend(tiles: torch.Tensor, longer: bool) -> None:
        tokens = tile_tokens(group) if longer else 1
        members = 1 if longer or len(tiles) == 1 else blocks.sharing.members(group)
        chosen = blocks.chosen(longer, group * members)
        coded = cache.sides is not None
        options = launch_options(chosen, query, group * tokens * members, block_d, coded)
        members = max(1, min(members, options["BLOCK_M"] // group))  # A team is never sliced.
        if (key := (kv_heads, splits, longer, chosen.programs, members)) not in memo:
            memo[key] = plan_pieces(tiles, batch.pages, *key)
        pieces, plans, most_parts = memo[key]
        parts = query.new_empty((most_parts, tokens, heads, dim), dtype=torch.float32)
        log_mass = query.new_empty((most_parts, tokens, heads), dtype=torch.float32)
        slices = triton.cdiv(group * tokens, options["BLOCK_M"])
        launch(
            attention_kernel,
            (len(pieces), kv_heads, slices),
            query,
            cache.keys,
            cache.values,
            tiles,
            batch.pages,
            out,
            scale * math.log2(math.e),
            pieces,
            plans,
            parts,
            log_mass,
            sinks,
            cache.sides.table.view(torch.int16) if cache.sides else None,
            KV_HEADS=kv_heads,
            GROUP=group,
            DIM=dim,
            BLOCK_D=block_d,
            # The interpreter holds BF16 as integers, and would multiply them as such.
            WIDEN=query.device.type == "cpu" and query.dtype == torch.bfloat16,
            WINDOW=window,
            SOFTCAP=softcap * math.log2(math.e),
            SLICES=slices,
            TOKENS=tokens,
            KIND=cache.sides.kind if cache.sides else "auto",
            TEAMS=members > 1,
            **options,
        )
        sizes = {"HEADS": heads, "DIM": dim, "BLOCK_S": MAX_SPLITS, "BLOCK_D": block_d}
        joined = parts, log_mass, plans, tiles, out
        launch(merge_kernel, (len(tiles), heads), *joined, TOKENS=tokens, **sizes)

    singles = len(batch.tiles) if batch.decoding else batch.singles
    if singles:
        attend(batch.tiles[:singles], longer=False)
    if len(batch.tiles) > singles:
        attend(batch.tiles[singles:], longer=True)
    return out
