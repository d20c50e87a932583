"""softmax(scale Q K^T) V in Triton, with an online softmax over the pages in place."""

import math

import torch
import triton
import triton.language as tl

from ecusum_fast.kernels.attention import paging
from ecusum_fast.kernels.attention.paging import LayerCache, PagedBatch, tile_tokens
from ecusum_fast.kernels.support.triton_launch import launch

PAGE = tl.constexpr(paging.PAGE)
INF = tl.constexpr(float("inf"))
MAX_SPLITS = 32
BUSY_PROGRAMS = 256  # about two for each multiprocessor of a large GPU


@triton.jit(do_not_specialize=["splits"])
def attention_kernel(
    query_ptr: tl.tensor,
    keys_ptr: tl.tensor,
    values_ptr: tl.tensor,
    tiles_ptr: tl.tensor,
    pages_ptr: tl.tensor,
    out_ptr: tl.tensor,
    log_mass_ptr: tl.tensor,
    scale: tl.tensor,
    splits: tl.tensor,
    KV_HEADS: tl.constexpr,
    GROUP: tl.constexpr,
    DIM: tl.constexpr,
    BLOCK_M: tl.constexpr,
    BLOCK_N: tl.constexpr,
    BLOCK_D: tl.constexpr,
    WIDEN: tl.constexpr,
) -> None:
    """One tile's queries of one head group, against one split of their context.

    out: [tokens, heads, splits, DIM]. `scale` includes log2(e). `log_mass_ptr`, None when there is
    one split, receives the base-2 log of each softmax denominator.
    """
    tile, kv_head, split = tiles_ptr + tl.program_id(0) * 4, tl.program_id(1), tl.program_id(2)
    first, count = tl.load(tile).to(tl.int64), tl.load(tile + 1)
    position, pages_ptr = tl.load(tile + 2), pages_ptr + tl.load(tile + 3)
    rows, dims = tl.arange(0, BLOCK_M), tl.arange(0, BLOCK_D)
    token = rows // GROUP
    heads = ((first + token) * KV_HEADS + kv_head) * GROUP + rows % GROUP
    real = (token < count)[:, None] & (dims < DIM)[None, :]
    query = tl.load(query_ptr + heads[:, None] * DIM + dims[None, :], mask=real, other=0.0)
    if WIDEN:
        query = query.to(tl.float32)

    span = tl.cdiv(tl.cdiv(position + count, splits), BLOCK_N) * BLOCK_N
    stop = tl.minimum(position + count, (split + 1) * span)
    top = tl.full([BLOCK_M], -INF, tl.float32)
    mass = tl.zeros([BLOCK_M], tl.float32)
    total = tl.zeros([BLOCK_M, BLOCK_D], tl.float32)
    for start in range(split * span, stop, BLOCK_N):
        columns = start + tl.arange(0, BLOCK_N)
        # A large pool passes 2^31 elements.
        page = tl.load(pages_ptr + columns // PAGE, mask=columns < stop, other=0).to(tl.int64)
        cells = ((page * KV_HEADS + kv_head) * PAGE + columns % PAGE)[:, None] * DIM + dims[None, :]
        # Unwritten cells may hold NaN, which a weight of 0 would not cancel.
        written = (columns < stop)[:, None] & (dims < DIM)[None, :]
        keys = tl.load(keys_ptr + cells, mask=written, other=0.0).to(query.dtype)
        values = tl.load(values_ptr + cells, mask=written, other=0.0).to(query.dtype)
        scores = tl.dot(query, tl.trans(keys), input_precision="ieee") * scale
        visible = (columns < stop)[None, :] & (columns[None, :] <= position + token[:, None])
        scores = tl.where(visible, scores, -INF)
        new_top = tl.maximum(top, tl.max(scores, axis=1))
        shift = tl.where(new_top > -INF, new_top, 0.0)
        weights, decay = tl.exp2(scores - shift[:, None]), tl.exp2(top - shift)
        mass = mass * decay + tl.sum(weights, axis=1)
        total *= decay[:, None]
        total = tl.dot(weights.to(query.dtype), values, total, input_precision="ieee")
        top = new_top

    mass = tl.where(mass == 0, 1.0, mass)
    targets = heads * splits + split
    result = (total / mass[:, None]).to(out_ptr.dtype.element_ty)
    tl.store(out_ptr + targets[:, None] * DIM + dims[None, :], result, mask=real)
    if log_mass_ptr is not None:
        tl.store(log_mass_ptr + targets, top + tl.log2(mass), mask=token < count)


@triton.jit(do_not_specialize=["splits"])
def merge_kernel(
    parts_ptr: tl.tensor,
    log_mass_ptr: tl.tensor,
    out_ptr: tl.tensor,
    splits: tl.tensor,
    DIM: tl.constexpr,
    BLOCK_S: tl.constexpr,
    BLOCK_D: tl.constexpr,
) -> None:
    """out = sum(mass_s * part_s) / sum(mass_s) over the splits of one token's head."""
    head = tl.program_id(0).to(tl.int64)
    split, dims = tl.arange(0, BLOCK_S), tl.arange(0, BLOCK_D)
    sources = head * splits + split
    log_mass = tl.load(log_mass_ptr + sources, mask=split < splits, other=-INF)
    top = tl.max(log_mass, axis=0)
    weights = tl.exp2(log_mass - tl.where(top > -INF, top, 0.0))
    real = (split < splits)[:, None] & (dims < DIM)[None, :]
    parts = tl.load(parts_ptr + sources[:, None] * DIM + dims[None, :], mask=real, other=0.0)
    mass = tl.sum(weights, axis=0)
    result = tl.sum(parts * weights[:, None], axis=0) / tl.where(mass == 0, 1.0, mass)
    tl.store(out_ptr + head * DIM + dims, result.to(out_ptr.dtype.element_ty), mask=dims < DIM)


def _count_splits(query: torch.Tensor, programs: int) -> int:
    """Enough to occupy the GPU. It depends on shapes alone, so a CUDA graph may hold it."""
    # The interpreter runs programs one after another, and gains nothing from more of them.
    wanted = 4 if query.device.type == "cpu" else BUSY_PROGRAMS
    return max(1, min(MAX_SPLITS, wanted // programs))


def attention(
    query: torch.Tensor,
    cache: LayerCache,
    batch: PagedBatch,
    scale: float,
    splits: int | None = None,
) -> torch.Tensor:
    """See `reference.attention`. Small decoding batches split each context across programs."""
    query = query.contiguous()
    tokens, heads, dim = query.shape
    kv_heads = cache.keys.shape[1]
    group = heads // kv_heads
    if splits is None:
        splits = _count_splits(query, len(batch.tiles) * kv_heads) if batch.decoding else 1
    out = parts = torch.empty_like(query)
    log_mass = None
    if splits > 1:
        parts = query.new_empty((tokens, heads, splits, dim), dtype=torch.float32)
        log_mass = query.new_empty((tokens, heads, splits), dtype=torch.float32)
    rows = group if batch.decoding else group * tile_tokens(group)
    block_d = max(16, triton.next_power_of_2(dim))
    launch(
        attention_kernel,
        (len(batch.tiles), kv_heads, splits),
        query,
        cache.keys,
        cache.values,
        batch.tiles,
        batch.pages,
        parts,
        log_mass,
        scale * math.log2(math.e),
        splits,
        KV_HEADS=kv_heads,
        GROUP=group,
        DIM=dim,
        BLOCK_M=max(16, triton.next_power_of_2(rows)),
        # 8 KB of keys at a time, so that the 64 KB of sm_75 and gfx942 hold every variant.
        BLOCK_N=max(16, min(64, 8192 // (block_d * query.element_size()))),
        BLOCK_D=block_d,
        # The interpreter holds BF16 as integers, and would multiply them as such.
        WIDEN=query.device.type == "cpu" and query.dtype == torch.bfloat16,
        num_warps=4,
        num_stages=2,
    )
    if splits > 1:
        sizes = {"DIM": dim, "BLOCK_S": MAX_SPLITS, "BLOCK_D": block_d}
        launch(merge_kernel, (tokens * heads,), parts, log_mass, out, splits, **sizes)
    return out
