"""softmax(scale Q K^T) V in Triton, with an online softmax over the pages in place."""

import math

import torch
import triton
import triton.language as tl

from ecusum_fast.kernels.attention import paging
from ecusum_fast.kernels.attention.paging import LayerCache, PagedBatch, tile_tokens
from ecusum_fast.kernels.attention.triton_codes import load_codes
from ecusum_fast.kernels.attention.triton_splits import MAX_SPLITS, merge_kernel, plan_pieces
from ecusum_fast.kernels.support.triton_launch import has_mma, launch

PAGE = tl.constexpr(paging.PAGE)
INF = tl.constexpr(float("inf"))
LOG2_E = tl.constexpr(math.log2(math.e))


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
) -> None:
    """One tile's queries of one head group, against their context or one piece of it.

    out: [tokens, heads, DIM]. `scale` and SOFTCAP include log2(e). A piece of a split context goes
    to parts [parts, TOKENS, heads, DIM] instead of `out`, with the base-2 log of its softmax
    denominator in log_mass [parts, TOKENS, heads].
    """
    piece, kv_head = pieces_ptr + tl.program_id(0) * 4, tl.program_id(1)
    index = tl.load(piece) - 1
    if index < 0:
        return
    tile = tiles_ptr + index * 4
    first, count = tl.load(tile).to(tl.int64), tl.load(tile + 1)
    if count == 0:
        return
    position, pages_ptr = tl.load(tile + 2), pages_ptr + tl.load(tile + 3)
    begin, stop = tl.load(piece + 1), tl.load(piece + 2)
    rows, dims = tl.arange(0, BLOCK_M), tl.arange(0, BLOCK_D)
    if SLICES > 1:  # The tile's rows are shared among that many programs.
        rows += tl.program_id(2) * BLOCK_M
    token = rows // GROUP
    heads = ((first + token) * KV_HEADS + kv_head) * GROUP + rows % GROUP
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
    for start in range(begin, stop, BLOCK_N):
        columns = start + tl.arange(0, BLOCK_N)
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
        if TOKENS > 1:  # noqa: SIM102 - the first is settled when it compiles
            if start + BLOCK_N > position + 1:
                # A token that overflowed must spoil only the rows that see it: 0 * inf is NaN.
                sound = tl.abs(values.to(tl.float32)) < INF
                scores += tl.where(tl.min(sound.to(tl.int32), axis=1) > 0, 0.0, INF)[None, :]
                values = tl.where(sound, values, tl.zeros_like(values))
        visible = (columns < stop)[None, :] & (columns[None, :] <= position + token[:, None])
        if WINDOW > 0:
            visible &= columns[None, :] > position + token[:, None] - WINDOW
        scores = tl.where(visible, scores, -INF)
        new_top = tl.maximum(top, tl.max(scores, axis=1))
        shift = tl.where(new_top > -INF, new_top, 0.0)
        weights, decay = tl.exp2(scores - shift[:, None]), tl.exp2(top - shift)
        mass = mass * decay + tl.sum(weights, axis=1)
        total *= decay[:, None]
        total = tl.dot(weights.to(query.dtype), values, total, input_precision="ieee")
        top = new_top

    mass = tl.where(mass == 0, 1.0, mass)
    result = total / mass[:, None]
    part = tl.load(piece + 3) - 1
    split_tokens = count * tl.minimum(part + 1, 1)  # all, or none
    whole, partial = real & (token >= split_tokens)[:, None], token < split_tokens
    parts = ((part * TOKENS + token) * KV_HEADS + kv_head) * GROUP + rows % GROUP
    tl.store(parts_ptr + parts[:, None] * DIM + dims[None, :], result, mask=real & partial[:, None])
    tl.store(log_mass_ptr + parts, top + tl.log2(mass), mask=partial)
    targets = out_ptr + heads[:, None] * DIM + dims[None, :]
    tl.store(targets, result.to(out_ptr.dtype.element_ty), mask=whole)


def _tuning(query: torch.Tensor, rows: int, block_d: int) -> dict[str, int]:
    """Block sizes for `rows` rows of queries."""
    # Heads of 256 and more leave room for fewer rows, in registers and in shared memory.
    with_mma = 32_768 // query.element_size()
    room = with_mma if has_mma(query.device) else 8192 if block_d <= 128 else 4096
    block_m = min(triton.next_power_of_2(rows), room // block_d)
    # 8 KB of keys at a time, so that the 64 KB of sm_75 and gfx942 hold every variant.
    block_n = max(16, min(64, 8192 // (block_d * query.element_size())))
    if has_mma(query.device):
        warps = 8 if block_m * block_d > 8192 else 4
        return {"BLOCK_M": max(16, block_m), "BLOCK_N": block_n, "num_warps": warps}
    # Scalar products pay for every padded row, and hold their operands in registers.
    if block_m <= 8:
        return {"BLOCK_M": block_m, "BLOCK_N": block_n, "num_warps": 4}
    return {"BLOCK_M": block_m, "BLOCK_N": 16, "num_warps": 8}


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
        if (key := (kv_heads, splits, longer)) not in memo:
            memo[key] = plan_pieces(tiles, *key)
        pieces, tokens = memo[key], tile_tokens(group) if longer else 1
        shape = 2 * (len(pieces) - len(tiles)), tokens, heads
        parts = query.new_empty((*shape, dim), dtype=torch.float32)
        log_mass, rows = query.new_empty(shape, dtype=torch.float32), group * tokens
        tuning = _tuning(query, rows, block_d)
        slices = triton.cdiv(rows, tuning["BLOCK_M"])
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
            num_stages=2,
            **tuning,
        )
        sizes = {"HEADS": heads, "DIM": dim, "BLOCK_S": MAX_SPLITS, "BLOCK_D": block_d}
        joined = parts, log_mass, pieces, tiles, out
        launch(merge_kernel, (len(tiles), heads), *joined, TOKENS=tokens, **sizes)

    singles = len(batch.tiles) if batch.decoding else batch.singles
    if singles:
        attend(batch.tiles[:singles], longer=False)
    if len(batch.tiles) > singles:
        attend(batch.tiles[singles:], longer=True)
    return out
