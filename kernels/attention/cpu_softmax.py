"""Mask scores, and join and finish the softmaxes of spans. Each of those is at an address."""

from typing import Any

import numpy as np

from ecusum_fast.kernels.attention import cpu_plan
from ecusum_fast.kernels.attention import cpu_routines as r
from ecusum_fast.kernels.attention.cpu_plan import BLOCK, LOWEST
from ecusum_fast.kernels.support import simd
from ecusum_fast.kernels.support.jit import helper
from ecusum_fast.kernels.support.vector_ir import LANES

_TOP, _MASS, _SUMS = cpu_plan.TOP // 4, cpu_plan.MASS // 4, cpu_plan.SUMS // 4


@helper
def cap_scores(scores: Any, cap: Any) -> None:
    """s -> cap tanh(s / cap), where tanh x = 1 - 2 / (e^2x + 1)."""
    for offset in range(0, BLOCK, LANES):
        grown = simd.exp(simd.load(scores, offset) * (2 / cap))
        simd.store(scores, offset, cap - 2 * cap / (grown + 1.0))


@helper
def hide_scores(scores: Any, first: int, end: int) -> None:
    """Give no weight to a block's tokens outside [first, end)."""
    hidden = simd.splat(-np.inf)
    for offset in range(0, BLOCK, LANES):
        seen = simd.load_first(scores, offset, end - offset, -np.inf)
        simd.store(scores, offset, seen)
        if first > offset:
            simd.store_first(simd.at(scores, offset), 1, first - offset, hidden)


@helper
def clear(address: int, plan: Any) -> None:
    softmax = simd.pointer(address, np.float32)
    softmax[_TOP] = LOWEST
    for offset in range(_MASS, plan[r.SOFTMAX_BYTES] // 4, LANES):
        simd.store(softmax, offset, simd.splat(0.0))


@helper
def join(address: int, later_address: int, plan: Any) -> None:
    """Add a later span. Joining one that is clear, or to one that is clear, rounds nothing."""
    softmax, later = simd.pointer(address, np.float32), simd.pointer(later_address, np.float32)
    top = max(softmax[_TOP], later[_TOP])
    own, other = simd.exp2(softmax[_TOP] - top), simd.exp2(later[_TOP] - top)
    softmax[_TOP] = top
    for offset in range(_MASS, plan[r.SOFTMAX_BYTES] // 4, LANES):
        value = simd.fma(simd.load(softmax, offset), own, simd.load(later, offset) * other)
        simd.store(softmax, offset, value)


@helper
def finish(address: int, sink: Any, plan: Any, target: Any, dim: int) -> None:
    """Write the weighted mean. `sink` is the score, in base 2, of a key whose value is 0."""
    softmax = simd.pointer(address, np.float32)
    mass = simd.total(simd.load(softmax, _MASS))
    if sink > -np.inf:
        mass += np.float32(np.exp2(sink - softmax[_TOP]))
    depth, inverse = plan[r.DEPTH], np.float32(1) / mass if mass != 0 else np.float32(0)
    for start in range(0, dim, depth):  # Under int4, the high halves have sums of their own.
        sums, size = simd.at(softmax, _SUMS + (start > 0) * plan[r.PADDED]), min(depth, dim - start)
        for column in range(0, size, LANES):
            value = simd.load(sums, column) * inverse
            simd.store_first(simd.at(target, start + column), 1, size - column, value)
