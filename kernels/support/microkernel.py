"""The register tiles under the CPU's matrix products and attention.

A tile is a few rows by a few vectors of sums, which stay in registers while it walks along k. Each
sum runs in the order of k whatever the tile's shape, so a row's result is the same in any batch.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ecusum_fast.kernels.support import vector_ir as vir
from ecusum_fast.kernels.support.vector_ir import I64, LANES, LINE


class Geometry(NamedTuple):
    """What suits a kind of CPU."""

    sums: int  # vectors of sums that the registers hold, beside a row of the other operand
    panel_vectors: int  # the width of a product's tile
    attention_vectors: int
    depth: int  # inputs in a slice of a panel, which stays in the first-level cache as floats
    chunk: int  # floats of activations that stay in the second-level cache


def _geometry() -> Geometry:
    if vir.has_feature("avx512f"):
        return Geometry(24, 3, 4, 128, 98_304)  # 8 x 48 and 6 x 64 floats, in 24 of 32 zmm
    if vir.has_feature("avx") or not vir.has_feature("sse2"):
        return Geometry(6, 1, 1, 256, 49_152)  # 6 x 16, in 12 of 16 ymm or 24 of NEON's 32
    return Geometry(2, 1, 1, 256, 49_152)  # 2 x 16, in 8 of 16 xmm


_SUMS, PANEL_VECTORS, ATTENTION_VECTORS, DEPTH, CHUNK = _geometry()
PANEL = PANEL_VECTORS * LANES  # outputs in a panel of weights
PANEL_ROWS, TILE_ROWS = _SUMS // PANEL_VECTORS, _SUMS // ATTENTION_VECTORS


class _Sums:
    """The sums of one tile, as they are being emitted."""

    def __init__(self, builder: Any, c: Any, stride: Any, shape: tuple, accumulate: Any) -> None:
        rows, vectors = shape
        self._builder = builder
        self._targets = [
            builder.gep(row, [I64(vector * LANES)])
            for row in _rows(builder, c, stride, rows)
            for vector in range(vectors)
        ]
        self._sums = [vir.slot(builder, vir.FLOATS) for _ in self._targets]
        for total in self._sums:
            builder.store(vir.constant(0.0), total)
        with builder.if_then(accumulate):
            for total, target in zip(self._sums, self._targets, strict=True):
                builder.store(vir.load(builder, target, types.float32), total)

    def add(self, a_rows: list, k: Any, columns: list) -> None:
        builder, sums = self._builder, iter(self._sums)
        for row in a_rows:
            factor = vir.splat(builder, builder.load(builder.gep(row, [k]), align=1))
            for column, total in zip(columns, sums, strict=False):
                builder.store(vir.fma(builder, factor, column, builder.load(total)), total)

    def write(self) -> None:
        for total, target in zip(self._sums, self._targets, strict=True):
            vir.store(self._builder, target, self._builder.load(total))


def _rows(builder: Any, start: Any, stride: Any, count: int) -> list:
    return [builder.gep(start, [builder.mul(stride, I64(row))]) for row in range(count)]


@contextmanager
def _loop(builder: Any, count: Any) -> Iterator[Any]:
    """At least one turn. A tile's body fills the registers, so unrolling it only spills."""
    before, body, after = builder.block, builder.append_basic_block(), builder.append_basic_block()
    builder.branch(body)
    builder.position_at_end(body)
    index = builder.phi(I64)
    yield index
    following = builder.add(index, I64(1))
    index.add_incoming(I64(0), before)
    index.add_incoming(following, builder.block)
    branch = builder.cbranch(builder.icmp_signed("<", following, count), body, after)
    module = builder.module
    name = module.add_metadata([module.get_unique_name("tile")])
    hints = module.add_metadata([name, module.add_metadata(["llvm.loop.unroll.disable"])])
    hints.operands = (hints, *hints.operands[1:])  # A loop's hints start with themselves.
    branch.set_metadata("llvm.loop", hints)
    builder.position_at_end(after)


def _for_each_height(builder: Any, rows: Any, most: int, emit: Callable[[int], None]) -> None:
    blocks, done = [builder.append_basic_block() for _ in range(most)], builder.append_basic_block()
    switch = builder.switch(rows, blocks[-1])
    for height, block in enumerate(blocks, start=1):
        switch.add_case(ir.Constant(I64, height), block)
        builder.position_at_end(block)
        emit(height)
        builder.branch(done)
    builder.position_at_end(done)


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
    """c[i, 16 v :][:16] (+)= sum over k < depth of a[i, k] * b[v][k, :16], for i < TILE_ROWS, rows.

    `a` and `c` point to floats. `b` is a pointer or a tuple of them, to any storage that
    `simd.load` reads. Step k also prefetches element k * ahead_stride of each pointer in `ahead`:
    a trickle hides behind the arithmetic, where a burst would stall it.
    """
    element = b.dtype.dtype if isinstance(b, types.UniTuple) else b.dtype

    def generate(_context: Any, builder: Any, _signature: Any, args: Any) -> None:
        rows, depth, a, a_stride, b, b_stride, c, c_stride, accumulate, ahead, ahead_stride = args
        b, ahead = (
            cgutils.unpack_tuple(builder, value)
            if isinstance(value.type, ir.ArrayType)
            else [value]
            for value in (b, ahead)
        )

        def emit(height: int) -> None:
            sums = _Sums(builder, c, c_stride, (height, len(b)), accumulate)
            a_rows = _rows(builder, a, a_stride, height)
            with _loop(builder, depth) as k:
                for pointer in ahead:
                    vir.prefetch(builder, builder.gep(pointer, [builder.mul(k, ahead_stride)]))
                sources = (builder.gep(pointer, [builder.mul(k, b_stride)]) for pointer in b)
                sums.add(a_rows, k, [vir.load(builder, source, element) for source in sources])
            sums.write()

        _for_each_height(builder, rows, TILE_ROWS, emit)

    size = types.intp
    return types.void(size, size, a, size, b, size, c, size, types.boolean, ahead, size), generate


def _panel_row(builder: Any, pair: Any, second: int, element: Any) -> list:
    """One of a pair of rows, as floats. BF16 rows are interleaved, so widening takes one step."""
    columns = []
    for column in range(0, PANEL, LANES):
        if element == types.int16:
            bits = vir.read(builder, builder.gep(pair, [I64(2 * column)]), vir.INTS)
            operation, operand = (builder.and_, -65536) if second else (builder.shl, 16)
            bits = operation(bits, vir.constant(operand, vir.INTS))
            columns.append(builder.bitcast(bits, vir.FLOATS))
        else:
            source = builder.gep(pair, [I64(second * PANEL + column)])
            columns.append(vir.load(builder, source, element))
    return columns


@intrinsic(prefer_literal=True)
def multiply_panel(
    _: Any,
    rows: Any,
    pairs: Any,
    a: Any,
    b: Any,
    wide: Any,
    c: Any,
    accumulate: Any,
    ahead: Any,
    pace: Any,
    lines: Any,
) -> Any:
    """c[i, :PANEL] (+)= sum over k < 2 pairs of a[i, k] * b[k, :PANEL], for i < rows <= PANEL_ROWS.

    The rows of `a` are DEPTH apart, and the next tile's follow them. If `b` is in 16 bits, it is
    also written to `wide` as floats. Each pair of steps prefetches a constant number of `lines`
    from `ahead`, which then moves on by `pace` bytes.
    """
    element, line_count = b.dtype, lines.literal_value

    def generate(_context: Any, builder: Any, _signature: Any, args: Any) -> None:
        rows, pairs, a, b, wide, c, accumulate, ahead, pace, _ = args
        ahead = builder.bitcast(ahead, cgutils.voidptr_t)

        def emit(height: int) -> None:
            sums = _Sums(builder, c, I64(PANEL), (height, PANEL_VECTORS), accumulate)
            a_rows = _rows(builder, a, I64(DEPTH), height)
            with _loop(builder, pairs) as pair:
                upcoming = builder.gep(ahead, [builder.mul(pair, pace)])
                for line in range(line_count):
                    vir.prefetch(builder, builder.gep(upcoming, [I64(line * LINE)]))
                below = builder.add(builder.mul(pair, I64(LANES)), I64(height * DEPTH))
                vir.prefetch(builder, builder.gep(a, [below]), level=1)
                source = builder.gep(b, [builder.mul(pair, I64(2 * PANEL))])
                for second in range(2):
                    k = builder.add(builder.mul(pair, I64(2)), I64(second))
                    columns = _panel_row(builder, source, second, element)
                    if element != types.float32:
                        target = builder.gep(wide, [builder.mul(k, I64(PANEL))])
                        for index, column in enumerate(columns):
                            vir.store(builder, builder.gep(target, [I64(index * LANES)]), column)
                    sums.add(a_rows, k, columns)
            sums.write()

        _for_each_height(builder, rows, PANEL_ROWS, emit)

    size, flag = types.intp, types.boolean
    return types.void(size, size, a, b, wide, c, flag, ahead, size, lines), generate
