"""The arguments of a product's routine as LLVM IR, and the steps that all routines share."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from ecusum_fast.kernels.linear.cpu_weights import Block, Columns
from ecusum_fast.kernels.linear.packed import MAX_BLOCK, Coding
from ecusum_fast.kernels.linear.plan import FLOAT_SUMS, STEPS, Plan
from ecusum_fast.kernels.support import vector_ir as vir
from ecusum_fast.kernels.support.emitting import Emitter
from ecusum_fast.kernels.support.microkernel import Sums, for_each_height
from ecusum_fast.kernels.support.vector_ir import F32, FLOATS, I64, LINE, constant


class Routine:
    """(rows, inputs, a, w, wide, c, accumulate, ahead, pace).

    `w` is the storage, and `wide` the same slice unpacked. Each turn of a tile prefetches from
    `ahead`, which then moves on by `pace` bytes.
    """

    def __init__(self, module: Any, name: str, plan: Plan) -> None:
        self.e = e = Emitter(module, name, 9)
        self.b, self.plan, self.line = e.builder, plan, 4 * plan.panel  # a float for each output
        self.rows, self.inputs, *addresses, accumulate, ahead, self.pace = e.words
        self.a, self.w, self.wide, self.c, self.ahead = map(e.pointer, [*addresses, ahead])
        self.accumulate = self.b.icmp_signed("!=", accumulate, I64(0))

    def heights(self, most: int, emit: Callable[[int], None]) -> Any:
        for_each_height(self.b, self.rows, most, emit)
        return self.e.finish()

    def count(self, size: int) -> Any:
        return self.b.udiv(self.inputs, I64(size))

    def results(self, height: int, accumulate: Any) -> Sums:
        c = self.b.bitcast(self.c, F32.as_pointer())
        sums = Sums(self.b, (height, self.plan.vectors))
        sums.read(c, I64(self.plan.panel), accumulate)
        return sums

    def each_row(self, a: Any, height: int, kind: Any) -> Iterator[Any]:
        """The word at `a` of each row, in every lane."""
        for row in range(height):
            yield self.e.splat(self.e.at(a, row * self.plan.row_bytes), kind)

    def prefetch(self, height: int, turn: Any, size: int) -> None:
        """The next slice's weights, and the next tile's rows."""
        e, row = self.e, self.plan.row_bytes
        e.prefetch(e.at(self.ahead, 0, (turn, self.pace)), size)
        e.prefetch(e.at(self.a, height * row, (turn, LINE)), LINE, level=1)

    @contextmanager
    def blocks(self, coding: Coding) -> Iterator[tuple[Any, Block]]:
        with self.e.loop(self.count(coding.block)) as index:
            start = self.e.at(self.w, 0, (index, self.plan.record["end"]))
            yield index, Block(self.e, self.plan, coding, start)

    def scale_slots(self, coding: Coding, block: Any) -> Any:
        """After a slice's pairs, each block has its scales and then its groups' addends."""
        count = 1 + coding.offsets * coding.block // (coding.group or coding.block)
        return self.e.at(self.wide, MAX_BLOCK // 2 * self.line, (block, count * self.line))

    def add_block(
        self, coding: Coding, whole: Sums, a: Any, block: Any, scales: Columns, addends: Any
    ) -> None:
        """c += step * scale * whole, and each group's `addends(group)` times its inputs' sum."""
        e, b, height = self.e, self.b, len(whole.rows)
        results = self.results(height, None)
        steps = self.each_row(e.at(a, STEPS, (block, 4)), height, F32)
        for row, step, sums in zip(results.rows, steps, whole.values(), strict=True):
            for slot, total, scale in zip(row, sums, scales, strict=True):
                term = b.fmul(b.sitofp(total, FLOATS), step)
                b.store(vir.fma(b, term, scale, b.load(slot)), slot)
        if groups := coding.offsets * coding.block // (coding.group or coding.block):
            with e.loop(groups) as group:
                sums = e.at(a, FLOAT_SUMS, (block, 4 * groups), (group, 4))
                results.add(self.each_row(sums, height, F32), addends(group))
        results.write()

    def clear(self, height: int) -> None:
        with self.b.if_then(self.b.not_(self.accumulate)):
            self.e.store(self.c, [constant(0.0)] * height * self.plan.vectors)
