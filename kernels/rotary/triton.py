"""(x1, x2) -> (x1 cos - x2 sin, x2 cos + x1 sin) on queries and keys, in Triton."""

import torch
import triton
import triton.language as tl

from ecusum_fast.kernels.attention import paging
from ecusum_fast.kernels.attention.paging import LayerCache, allocate_cache
from ecusum_fast.kernels.rotary.inputs import Angles, HeadNorm
from ecusum_fast.kernels.rotary.triton_codes import store_codes
from ecusum_fast.kernels.support.triton_launch import launch

PAGE = tl.constexpr(paging.PAGE)


@triton.jit
def _move_heads(
    source_ptr: tl.tensor,
    target_ptr: tl.tensor,
    weight_ptr: tl.tensor,
    eps: tl.tensor,
    cos_ptr: tl.tensor,
    sin_ptr: tl.tensor,
    token: tl.tensor,
    HEADS: tl.constexpr,
    TARGET_STRIDE: tl.constexpr,
    DIM: tl.constexpr,
    HALF: tl.constexpr,
    BLOCK_H: tl.constexpr,
    BLOCK_D: tl.constexpr,
    BLOCK_R: tl.constexpr,
) -> None:
    """Copy one token's heads, normalised and rotated in float32 unless that input is None.

    A head is two halves that rotate and, with BLOCK_R, a rest that does not.
    """
    heads, dims = tl.arange(0, BLOCK_H)[:, None], tl.arange(0, BLOCK_D)[None, :]
    real = (heads < HEADS) & (dims < HALF)
    source, target = source_ptr + heads * DIM, target_ptr + heads * TARGET_STRIDE
    low = tl.load(source + dims, mask=real, other=0.0).to(tl.float32)
    high = tl.load(source + HALF + dims, mask=real, other=0.0).to(tl.float32)
    if BLOCK_R > 0:
        others = tl.arange(0, BLOCK_R)[None, :]
        beyond = (others >= 2 * HALF) & (others < DIM)
        rest = tl.load(source + others, mask=(heads < HEADS) & beyond, other=0.0).to(tl.float32)
    if weight_ptr is not None:
        squares = tl.sum(low * low + high * high, axis=1)
        if BLOCK_R > 0:
            squares += tl.sum(rest * rest, axis=1)
        factor = tl.rsqrt(squares / DIM + eps)[:, None]
        low *= factor * tl.load(weight_ptr + dims, mask=dims < HALF, other=0.0).to(tl.float32)
        high *= factor * tl.load(weight_ptr + HALF + dims, mask=dims < HALF, other=0.0).to(
            tl.float32
        )
        if BLOCK_R > 0:
            rest *= factor * tl.load(weight_ptr + others, mask=beyond, other=0.0).to(tl.float32)
    if cos_ptr is not None:
        cos = tl.load(cos_ptr + token * HALF + dims, mask=dims < HALF, other=0.0)
        sin = tl.load(sin_ptr + token * HALF + dims, mask=dims < HALF, other=0.0)
        low, high = low * cos - high * sin, high * cos + low * sin
    tl.store(target + dims, low.to(target_ptr.dtype.element_ty), mask=real)
    tl.store(target + HALF + dims, high.to(target_ptr.dtype.element_ty), mask=real)
    if BLOCK_R > 0:
        rest = rest.to(target_ptr.dtype.element_ty)
        tl.store(target + others, rest, mask=(heads < HEADS) & beyond)


@triton.jit
def rotary_kernel(
    qkv_ptr: tl.tensor,
    cos_ptr: tl.tensor,
    sin_ptr: tl.tensor,
    query_weight_ptr: tl.tensor,
    key_weight_ptr: tl.tensor,
    eps: tl.tensor,
    keys_ptr: tl.tensor,
    values_ptr: tl.tensor,
    cells_ptr: tl.tensor,
    out_ptr: tl.tensor,
    HEADS: tl.constexpr,
    KV_HEADS: tl.constexpr,
    DIM: tl.constexpr,
    HALF: tl.constexpr,
    BLOCK_H: tl.constexpr,
    BLOCK_KV: tl.constexpr,
    BLOCK_D: tl.constexpr,
    BLOCK_R: tl.constexpr,
) -> None:
    """One program for each token: its queries go to `out`, its keys and values to the cache.

    Without `cells`, token i goes to cell i.
    """
    token = tl.program_id(0).to(tl.int64)
    query = qkv_ptr + token * (HEADS + 2 * KV_HEADS) * DIM
    _move_heads(
        query, out_ptr + token * HEADS * DIM, query_weight_ptr, eps, cos_ptr, sin_ptr, token,
        HEADS, DIM, DIM, HALF, BLOCK_H, BLOCK_D, BLOCK_R,
    )  # fmt: skip
    cell = token
    if cells_ptr is not None:
        cell = tl.load(cells_ptr + token).to(tl.int64)  # A large pool passes 2^31 elements.
    if cell >= 0:
        target = (cell // PAGE * KV_HEADS * PAGE + cell % PAGE) * DIM
        _move_heads(
            query + HEADS * DIM, keys_ptr + target, key_weight_ptr, eps, cos_ptr, sin_ptr, token,
            KV_HEADS, PAGE * DIM, DIM, HALF, BLOCK_KV, BLOCK_D, BLOCK_R,
        )  # fmt: skip
        _move_heads(
            query + (HEADS + KV_HEADS) * DIM, values_ptr + target, None, eps, None, None, token,
            KV_HEADS, PAGE * DIM, DIM, HALF, BLOCK_KV, BLOCK_D, BLOCK_R,
        )  # fmt: skip


def rotary(
    qkv: torch.Tensor,
    angles: Angles | None,
    norm: HeadNorm | None,
    cache: LayerCache,
    cells: torch.Tensor,
) -> torch.Tensor:
    """See `reference.rotary`."""
    kv_heads, dim, plain = cache.keys.shape[1], cache.head_dim, cache
    if cache.sides:  # A key's code needs its page's first key, which another program may make.
        pages = triton.cdiv(len(qkv), paging.PAGE)
        plain = allocate_cache(pages, kv_heads, dim, torch.float32, qkv.device)
    heads = qkv.shape[1] // dim - 2 * kv_heads
    out = qkv.new_empty((len(qkv), heads, dim))
    half = angles.cos.shape[1] if angles else dim // 2
    launch(
        rotary_kernel,
        (len(qkv),),
        qkv.contiguous(),
        *(angles or (None, None)),
        *(norm or (None, None, 0.0)),
        plain.keys,
        plain.values,
        None if cache.sides else cells,
        out,
        HEADS=heads,
        KV_HEADS=kv_heads,
        DIM=dim,
        HALF=half,
        BLOCK_H=triton.next_power_of_2(heads),
        BLOCK_KV=triton.next_power_of_2(kv_heads),
        BLOCK_D=triton.next_power_of_2(half),
        BLOCK_R=triton.next_power_of_2(dim) if dim > 2 * half else 0,
        num_warps=2 if dim == 2 * half else 4,
    )
    if cache.sides:
        store_codes(plain, cache, cache.sides, cells)
    return out
