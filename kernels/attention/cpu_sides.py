"""What a quantized cache adds to attention in Numba. The products run on the bare codes.

`sides` is None for a cache of floats. Numba settles that as it compiles, so it costs nothing.
"""

from typing import Any

import numpy as np

from ecusum_fast.kernels.attention.paging import ANCHOR, KEY_SCALES, PAGE, VALUE_SCALES
from ecusum_fast.kernels.support import simd
from ecusum_fast.kernels.support.jit import helper
from ecusum_fast.kernels.support.vector_ir import LANES


@helper
def _row_of(sides: Any, listed: Any, index: int) -> Any:
    """`listed` is a sequence's pages, their number, and the head."""
    pages, _, head = listed
    return simd.at(sides, (np.int64(pages[index]) * sides.shape[1] + head) * sides.shape[2])


@helper
def fetch_sides(sides: Any, listed: Any, first: int, count: int) -> None:
    if sides is None:
        return
    for index in range(first, min(first + count, listed[1])):
        simd.prefetch(_row_of(sides, listed, index), 0, sides.shape[2])


@helper
def apply_sides(
    sides: Any, listed: Any, first: int, count: int, queries: Any, results: Any, unit: Any
) -> None:
    """score = scale (query . codes) + query . anchor on those pages. Note their value scales.

    A code is `unit` times what `simd.load` makes of it. The last of `results` is scratch.
    """
    if sides is None:
        return
    (query_rows, stride, rows), (scores, width, value_scales, anchor) = queries, results
    dim = sides.shape[2] - ANCHOR
    for index in range(first, min(first + count, listed[1])):
        side = _row_of(sides, listed, index)
        simd.store(value_scales, index * PAGE, simd.load(side, VALUE_SCALES) * unit)
        scales = simd.load(side, KEY_SCALES) * unit
        for column in range(0, dim, LANES):
            simd.store(anchor, column, simd.load_first(side, ANCHOR + column, dim - column, 0.0))
        for row in range(0, rows, 3):  # Three sums hide each other's latency. The last may repeat.
            second, third = min(row + 1, rows - 1), min(row + 2, rows - 1)
            x, y, z = simd.splat(0.0), simd.splat(0.0), simd.splat(0.0)
            for column in range(0, dim, LANES):
                part = simd.load(anchor, column)
                x = simd.fma(simd.load(query_rows, row * stride + column), part, x)
                y = simd.fma(simd.load(query_rows, second * stride + column), part, y)
                z = simd.fma(simd.load(query_rows, third * stride + column), part, z)
            page = simd.at(scores, index * PAGE)
            x = simd.fma(simd.load(page, row * width), scales, simd.total(x))
            y = simd.fma(simd.load(page, second * width), scales, simd.total(y))
            z = simd.fma(simd.load(page, third * width), scales, simd.total(z))
            simd.store(page, row * width, x)
            simd.store(page, second * width, y)
            simd.store(page, third * width, z)
