"""(x1, x2) -> (x1 cos - x2 sin, x2 cos + x1 sin) on queries and keys, in Numba."""

from typing import Any

import numpy as np
import torch

from ecusum_fast.kernels.attention.cpu import CpuCache
from ecusum_fast.kernels.attention.paging import PAGE
from ecusum_fast.kernels.norm.cpu import normalise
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
def _rotary_token(
    token: int, qkv: Any, angles: Any, norm: Any, cache: Any, cell: int, out: Any, spare: Any
) -> None:
    (cos, sin), (query_weight, key_weight, eps), (keys, values) = angles, norm, cache
    heads, dim, kv_heads = out.shape[1], out.shape[2], keys.shape[1]
    source = simd.at(qkv, token * qkv.shape[1])
    for head in range(heads + kv_heads):
        x = simd.at(out, (token * heads + head) * dim) if head < heads else simd.at(spare, 0)
        copy(simd.at(source, head * dim), dim, x, 1)
        if len(query_weight):
            weight = simd.at(query_weight if head < heads else key_weight, 0)
            normalise(x, dim, weight, weight, False, eps, x)
        if len(cos):
            half = cos.shape[1]
            _rotate(x, simd.at(cos, token * half), simd.at(sin, token * half), half)
        if head >= heads and cell >= 0:
            block, place = cell // PAGE * kv_heads + head - heads, cell % PAGE
            copy(x, dim, simd.at(keys, block * dim * PAGE + place), PAGE)
            # Padding lanes are written as zeros, so that attention multiplies no stale bits.
            target = simd.at(values, (block * PAGE + place) * values.shape[3])
            value = simd.at(source, (head + kv_heads) * dim)
            for offset in range(0, dim, LANES):
                simd.store(target, offset, simd.load_first(value, offset, dim - offset, 0.0))


@helper
def _rotary_share(arguments: Any, share: int, _thread: int) -> None:
    qkv, angles, norm, cache, cells, out, spare = arguments
    for token in range(share * len(qkv) // len(spare), (share + 1) * len(qkv) // len(spare)):
        _rotary_token(token, qkv, angles, norm, cache, np.int64(cells[token]), out, spare[share])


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
    cells: Any,
    out: Any,
    crew: Any,
) -> None:
    spare = np.empty((count_shares(crew, len(qkv), qkv.size), out.shape[2] + LANES), np.float32)
    angles, norm, cache = (cos, sin), (query_weight, key_weight, eps), (keys, values)
    run_tasks(crew, len(spare), _rotary_share, (qkv, angles, norm, cache, cells, out, spare))


def rotary(
    qkv: Any, angles: Angles | None, norm: HeadNorm | None, cache: CpuCache, cells: torch.Tensor
) -> Any:
    """See `reference.rotary`. Everything but the cache is float32."""
    _, kv_heads, dim, _ = cache.key_array.shape
    out = np.empty((qkv.shape[0], qkv.shape[1] // dim - 2 * kv_heads, dim), np.float32)
    _rotary(
        floats(qkv),
        *(_NO_ANGLES if angles is None else (floats(angles.cos), floats(angles.sin))),
        *(_NO_NORM if norm is None else (floats(norm.query), floats(norm.key), norm.eps)),
        cache.key_array,
        cache.value_array,
        cells.numpy(),
        out,
        team(),
    )
    return like(qkv, out)
