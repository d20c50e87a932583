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
MOST_ATTENTION_ROWS = max(kind.sums // kind.attention_vectors for kind in (WIDE, NARROW))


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
