"""The register tile under the CPU's matrix products and attention."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ecusum_fast.kernels.support import vector_ir as vir
from ecusum_fast.kernels.support.vector_ir import I64

# Twelve accumulator registers hide the latency of two FMA units: 12 x 1 zmm, or 6 x 2 ymm.
TILE_ROWS = 12 if vir.has_feature("avx512f") else 6


def _emit_tile(builder: Any, rows: int, element: Any, args: Any) -> None:
    _, depth, a, a_stride, b, b_stride, c, c_stride, accumulate, ahead, ahead_stride = args
    a_rows = [builder.gep(a, [builder.mul(a_stride, I64(row))]) for row in range(rows)]
    c_rows = [builder.gep(c, [builder.mul(c_stride, I64(row))]) for row in range(rows)]
    sums = [cgutils.alloca_once(builder, vir.FLOATS) for _ in range(rows)]
    for total, target in zip(sums, c_rows, strict=True):
        before = vir.load(builder, target, types.float32)
        builder.store(builder.select(accumulate, before, vir.constant(0.0)), total)
    with cgutils.for_range(builder, depth) as loop:
        vir.prefetch(builder, builder.gep(ahead, [builder.mul(loop.index, ahead_stride)]))
        column = vir.load(builder, builder.gep(b, [builder.mul(loop.index, b_stride)]), element)
        for total, source in zip(sums, a_rows, strict=True):
            factor = vir.splat(builder, builder.load(builder.gep(source, [loop.index])))
            builder.store(vir.fma(builder, factor, column, builder.load(total)), total)
    for total, target in zip(sums, c_rows, strict=True):
        vir.store(builder, target, builder.load(total))


@intrinsic
def multiply_tile(
    _: Any,
    rows: Any,
    depth: Any,
    a: Any,
    a_stride: Any,
    b: Any,
    b_stride: Any,
    c: Any,
    c_stride: Any,
    accumulate: Any,
    ahead: Any,
    ahead_stride: Any,
) -> Any:
    """c[i, :16] (+)= sum over k < depth of a[i, k] * b[k, :16], for i < min(rows, TILE_ROWS).

    `a` and `c` point to floats, and `b` to any storage that `simd.load` reads. Each sum runs in
    the order of k whatever `rows` is, so a row's result does not depend on its batch. Step k also
    prefetches ahead[k * ahead_stride]: a trickle hides behind the arithmetic; a burst stalls.
    """

    def generate(_context: Any, builder: Any, _signature: Any, args: Any) -> None:
        blocks = [builder.append_basic_block() for _ in range(TILE_ROWS)]
        done = builder.append_basic_block()
        switch = builder.switch(args[0], blocks[-1])
        for count, block in enumerate(blocks, start=1):
            switch.add_case(ir.Constant(I64, count), block)
            builder.position_at_end(block)
            _emit_tile(builder, count, b.dtype, args)
            builder.branch(done)
        builder.position_at_end(done)

    size = types.intp
    return types.void(size, size, a, size, b, size, c, size, types.boolean, ahead, size), generate
