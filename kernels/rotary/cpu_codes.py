"""Write one head's key and value to a quantized cache, in Numba. See `attention/codes.py`."""

from typing import Any

import numpy as np

from ecusum_fast.kernels.attention.codes import LEAST_SCALE
from ecusum_fast.kernels.attention.paging import ANCHOR, KEY_SCALES, PAGE, VALUE_SCALES
from ecusum_fast.kernels.support import simd
from ecusum_fast.kernels.support.jit import helper
from ecusum_fast.kernels.support.vector_ir import LANES

_NAN = 0x7FC0
_ROUNDER = 12582912.0  # No float32 near it has a fraction.


@helper
def _bits(x: Any) -> Any:
    return np.float32(x).view(np.int32)


@helper
def _encode(x: Any, dim: int, target: Any, stride: int, width: int, inverse: Any) -> Any:
    """Write `width` bytes, `stride` apart. Return the bits of the scale."""
    top, poison = simd.splat(0.0), simd.splat(0.0)
    for offset in range(0, dim, LANES):
        value = simd.load_first(x, offset, dim - offset, 0.0)
        top = simd.maximum(simd.maximum(value, 0.0 - value), top)
        poison = simd.fma(value, 0.0, poison)
    if simd.total(poison) != 0:
        return _NAN
    bits = (_bits(max(simd.largest(top) * inverse, np.float32(LEAST_SCALE))) + 0xFFFF) >> 16
    scale = np.int32(bits << 16).view(np.float32)
    for offset in range(0, width, LANES):
        code = simd.load_first(x, offset, width - offset, 0.0) / scale
        if width < dim:
            high = simd.load_first(x, width + offset, dim - width - offset, 0.0) / scale
            code, high = code + _ROUNDER - _ROUNDER, high + _ROUNDER - _ROUNDER
            code = simd.fma(high, 16.0, simd.where_below(code, 0.0, code + 16.0, code))
        simd.store_first(simd.at(target, offset * stride), stride, width - offset, code)
    return bits


@helper
def store_codes(
    cache: Any,
    sides: Any,
    slab: int,
    place: int,
    key: Any,
    value: Any,
    first_key: Any,
    fresh: bool,
) -> None:
    """`first_key` is the page's, if that is `fresh`: of this step. Both keys are overwritten.

    The page's first token alone stores the anchor, so the step's tokens need no order.
    """
    (keys, values, inverse), dim = cache, sides.shape[1] - ANCHOR
    side, width = simd.at(sides[slab], 0), keys.shape[1]
    for index in range(dim if fresh else 0):
        first_key[index] = np.int32(_bits(first_key[index]) & ~0xFFFF).view(np.float32)
    for offset in range(0, dim, LANES):
        left = dim - offset
        if fresh:
            anchor = simd.load_first(first_key, offset, left, 0.0)
        else:
            anchor = simd.load_first(side, ANCHOR + offset, left, 0.0)
        if place == 0:
            simd.store_first(simd.at(side, ANCHOR + offset), 1, left, anchor)
        rest = simd.load_first(key, offset, left, 0.0) - anchor
        simd.store_first(simd.at(key, offset), 1, left, rest)
    target = simd.at(keys[slab], place)
    side[KEY_SCALES + place] = _encode(key, dim, target, PAGE, width, inverse)
    target = simd.at(values[slab, place], 0)
    side[VALUE_SCALES + place] = _encode(value, dim, target, 1, width, inverse)
