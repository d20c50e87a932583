"""The register tiles under the CPU's matrix products and attention.

A tile is a few rows by a few vectors of sums, which stay in registers while it walks along k. Each
sum runs in the order of k whatever the tile's shape, so a row's result is the same in any batch.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import nullcontext
from itertools import chain
from typing import Any, NamedTuple

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ecusum_fast.kernels.support import vector_ir as vir
from ecusum_fast.kernels.support.vector_ir import I64, LANES


class Geometry(NamedTuple):
    """What suits a kind of CPU."""

    sums: int  # vectors of sums that the registers hold, beside a row of the other operand
    panel_vectors: int  # the width of a product's tile
    attention_vectors: int
    depth: int  # inputs in a slice of a panel, which stays in the first-level cache as floats
    chunk: int  # bytes of activations that stay in the second-level cache


WIDE = Geometry(24, 3, 4, 128, 393_216)  # 8 x 48 and 6 x 64 floats, in 24 of 32 zmm
NARROW = Geometry(6, 1, 1, 256, 196_608)  # 6 x 16, in 12 of 16 ymm or 24 of NEON's 32


def _geometry() -> Geometry:
    if vir.has_feature("avx512f"):
        return WIDE
    if vir.has_feature("avx") or not vir.has_feature("sse2"):
        return NARROW
    return NARROW._replace(sums=2)  # 2 x 16, in 8 of 16 xmm


GEOMETRY, WIDEST_PANEL = _geometry(), WIDE.panel_vectors * LANES
ATTENTION_VECTORS = GEOMETRY.attention_vectors
TILE_ROWS = GEOMETRY.sums // ATTENTION_VECTORS


class Sums:
    """The sums of one tile, as they are being emitted. They start from 0."""

    def __init__(self, builder: Any, shape: tuple[int, int], kind: Any = vir.FLOATS) -> None:
        self._builder, self._targets = builder, list[Any]()
        self.rows = [[vir.slot(builder, kind) for _ in range(shape[1])] for _ in range(shape[0])]
        for total in chain(*self.rows):
            builder.store(ir.Constant(kind, None), total)

    def read(self, c: Any, stride: Any, accumulate: Any = None) -> None:
        """They belong at `c`, and start from what stands there unless `accumulate` is false."""
        builder = self._builder
        self._targets = [
            builder.gep(row, [I64(vector * LANES)])
            for row in _rows(builder, c, stride, len(self.rows))
            for vector in range(len(self.rows[0]))
        ]
        with nullcontext() if accumulate is None else builder.if_then(accumulate):
            for total, target in zip(chain(*self.rows), self._targets, strict=True):
                builder.store(vir.load(builder, target, types.float32), total)

    def values(self) -> Iterator[list]:
        return (list(map(self._builder.load, row)) for row in self.rows)

    def add(self, factors: Iterable, columns: list, dot: Callable[..., Any] = vir.fma) -> None:
        """Each row's factor, times the columns."""
        self.add_each(([factor] * len(columns) for factor in factors), columns, dot)

    def add_each(self, rows: Iterable[list], columns: list, dot: Callable[..., Any]) -> None:
        builder = self._builder
        for sums, row in zip(self.rows, rows, strict=True):
            for total, left, right in zip(sums, row, columns, strict=True):
                builder.store(dot(builder, left, right, builder.load(total)), total)

    def write(self) -> None:
        for total, target in zip(chain(*self.rows), self._targets, strict=True):
            vir.store(self._builder, target, self._builder.load(total))


def _rows(builder: Any, start: Any, stride: Any, count: int) -> list:
    return [builder.gep(start, [builder.mul(stride, I64(row))]) for row in range(count)]


def for_each_height(builder: Any, rows: Any, most: int, emit: Callable[[int], None]) -> None:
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
    half: Any = None,
) -> Any:
    """c[i, 16 v :][:16] (+)= sum over k < depth of a[i, k] * b[v][k, :16], for i < TILE_ROWS, rows.

    `a` and `c` point to floats. `b` is a pointer or a tuple of them, to any storage that
    `simd.load` reads. Step k also prefetches element k * ahead_stride of each pointer in `ahead`:
    a trickle hides behind the arithmetic, where a burst would stall it. Unless `half` is None, `b`
    holds two codes in each byte, of which it picks one.
    """
    element = b.dtype.dtype if isinstance(b, types.UniTuple) else b.dtype
    whole = half in (None, types.none)  # left out, or given as None

    def generate(_context: Any, builder: Any, _signature: Any, args: Any) -> None:
        rows, depth, a, a_stride, b, b_stride, c, c_stride, accumulate, ahead, pace, part = args
        b, ahead = (
            cgutils.unpack_tuple(builder, value)
            if isinstance(value.type, ir.ArrayType)
            else [value]
            for value in (b, ahead)
        )

        def load(source: Any) -> Any:
            if whole:
                return vir.load(builder, source, element)
            return vir.load_nibbles(builder, source, part)

        def emit(height: int) -> None:
            sums = Sums(builder, (height, len(b)))
            sums.read(c, c_stride, accumulate)
            a_rows = _rows(builder, a, a_stride, height)
            with vir.loop(builder, depth) as k:
                for pointer in ahead:
                    vir.prefetch(builder, builder.gep(pointer, [builder.mul(k, pace)]))
                sources = (builder.gep(pointer, [builder.mul(k, b_stride)]) for pointer in b)
                columns = list(map(load, sources))
                factors = (builder.load(builder.gep(row, [k]), align=1) for row in a_rows)
                sums.add((vir.splat(builder, factor) for factor in factors), columns)
            sums.write()

        for_each_height(builder, rows, TILE_ROWS, emit)

    size = types.intp
    rest = types.boolean, ahead, size, types.none if whole else size
    return types.void(size, size, a, size, b, size, c, size, *rest), generate
