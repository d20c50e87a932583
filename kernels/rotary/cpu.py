"""(x1, x2) -> (x1 cos - x2 sin, x2 cos + x1 sin) on queries and keys, in Numba."""

from typing import Any

import numpy as np
import torch

from ecusum_fast.kernels.attention.codes import LARGEST
from ecusum_fast.kernels.attention.cpu_cache import CpuCache
from ecusum_fast.kernels.attention.paging import PAGE
from ecusum_fast.kernels.norm.cpu import normalise
from ecusum_fast.kernels.rotary.cpu_codes import store_codes
from ecusum_fast.kernels.rotary.inputs import Angles, HeadNorm
from ecusum_fast.kernels.support import simd
from ecusum_fast.kernels.support.host import floats, like, team
from ecusum_fast.kernels.support.jit import helper, kernel
from ecusum_fast.kernels.support.rows import copy
from ecusum_fast.kernels.support.tasks import count_shares, run_tasks
from ecusum_fast.kernels.support.vector_ir import LANES

_NO_ANGLES = np.empty((0, 0), np.float32), np.empty((0, 0), np.float32)
_NO_NORM = np.empty(0, np.float32), np.empty(0, np.float32), 0.0


@helper
def _rotate(x: Any, cos: Any, sin: Any, half: int) -> None:
    for offset in range(0, half, LANES):
        left = half - offset
        c, s = simd.load_first(cos, offset, left, 0.0), simd.load_first(sin, offset, left, 0.0)
        low = simd.load_first(x, offset, left, 0.0)
        high = simd.load_first(x, half + offset, left, 0.0)
        simd.store_first(simd.at(x, offset), 1, left, low * c - high * s)
        simd.store_first(simd.at(x, half + offset), 1, left, high * c + low * s)


@helper
def _make_head(given: Any, token: int, head: int, dim: int, is_key: bool, x: Any) -> None:
    qkv, (cos, sin), (query_weight, key_weight, eps) = given
    copy(simd.at(qkv, token * qkv.shape[1] + head * dim), dim, x, 1)
    if len(query_weight):
        weight = simd.at(key_weight if is_key else query_weight, 0)
        normalise(x, dim, weight, weight, False, eps, x)
    if len(cos):
        half = cos.shape[1]
        _rotate(x, simd.at(cos, token * half), simd.at(sin, token * half), half)


@helper
def _rotary_token(
    token: int, given: Any, cache: Any, sides: Any, cells: Any, out: Any, spare: Any
) -> None:
    qkv, (keys, values, _), cell = given[0], cache, np.int64(cells[token])
    heads, dim = out.shape[1], out.shape[2]
    kv_heads = (qkv.shape[1] // dim - heads) // 2
    for head in range(heads):
        _make_head(given, token, head, dim, False, simd.at(out, (token * heads + head) * dim))
    key, first_key, place = simd.at(spare, 0), simd.at(spare, dim), cell % PAGE
    for head in range(heads, heads + kv_heads if cell >= 0 else 0):
        slab = cell // PAGE * kv_heads + head - heads
        value = simd.at(qkv, token * qkv.shape[1] + (head + kv_heads) * dim)
        _make_head(given, token, head, dim, True, key)
        if sides is None:
            copy(key, dim, simd.at(keys[slab], place), PAGE)
            # Padding lanes are written as zeros, so that attention multiplies no stale bits.
            target = simd.at(values[slab, place], 0)
            for offset in range(0, dim, LANES):
                simd.store(target, offset, simd.load_first(value, offset, dim - offset, 0.0))
        else:
            fresh = token >= place and cells[token - place] == cell - place
            if fresh:
                _make_head(given, token - place, head, dim, True, first_key)
            store_codes(cache, sides, slab, place, key, value, first_key, fresh)


@helper
def _rotary_share(arguments: Any, share: int, _thread: int) -> None:
    given, cache, sides, cells, out, spare = arguments
    for token in range(share * len(out) // len(spare), (share + 1) * len(out) // len(spare)):
        _rotary_token(token, given, cache, sides, cells, out, spare[share])


@kernel()
def _rotary(
    qkv: Any,
    cos: Any,
    sin: Any,
    query_weight: Any,
    key_weight: Any,
    eps: float,
    keys: Any,
    values: Any,
    sides: Any,
    inverse: float,
    cells: Any,
    out: Any,
    crew: Any,
) -> None:
    shares = count_shares(crew, len(qkv), qkv.size)
    spare = np.empty((shares, 2 * out.shape[2] + LANES), np.float32)
    given = qkv, (cos, sin), (query_weight, key_weight, eps)
    cache = keys, values, np.float32(inverse)
    run_tasks(crew, shares, _rotary_share, (given, cache, sides, cells, out, spare))


def rotary(
    qkv: Any, angles: Angles | None, norm: HeadNorm | None, cache: CpuCache, cells: torch.Tensor
) -> Any:
    """See `reference.rotary`. Everything but the cache is float32."""
    kv_heads, dim = cache.keys.shape[1], cache.head_dim
    inverse = 1 / LARGEST[cache.sides.kind] if cache.sides else 1.0
    out = np.empty((qkv.shape[0], qkv.shape[1] // dim - 2 * kv_heads, dim), np.float32)
    _rotary(
        floats(qkv),
        *(_NO_ANGLES if angles is None else (floats(angles.cos), floats(angles.sin))),
        *(_NO_NORM if norm is None else (floats(norm.query), floats(norm.key), norm.eps)),
        cache.key_array,
        cache.value_array,
        cache.side_array,
        inverse,
        cells.numpy(),
        out,
        team(),
    )
    return like(qkv, out)
