"""LLVM IR for the tiles of a product: c[rows, panel] (+)= a[rows, inputs] w[inputs, panel].

Float sums run in the order of the inputs and integer sums are exact, in every tile. So a row's
result does not depend on which tile it meets, nor on the rest of the batch.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from ecusum_fast.kernels.linear.cpu_weights import Block, Columns, dense_floats
from ecusum_fast.kernels.linear.packed import MAX_BLOCK, UNIT, Coding
from ecusum_fast.kernels.linear.plan import FLOAT_SUMS, STEPS, SUMS, Plan
from ecusum_fast.kernels.support import dots
from ecusum_fast.kernels.support import vector_ir as vir
from ecusum_fast.kernels.support.emitting import PAIRS, Emitter
from ecusum_fast.kernels.support.microkernel import Sums, for_each_height
from ecusum_fast.kernels.support.vector_ir import F32, FLOATS, I32, I64, INTS, LINE, constant

_AHEAD = 4096  # bytes between the weights that a few rows read and those that they prefetch
WIDE_FLOATS = MAX_BLOCK + 2 * MAX_BLOCK // UNIT
"""The most room that an unpacked slice takes, for each output."""


class _Routine:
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


def _tile(r: _Routine, first: bool, height: int) -> None:
    """The first tile of a slice widens 16-bit weights as it goes, and keeps them for the rest."""
    e, plan, paired = r.e, r.plan, r.plan.arithmetic != "floats"
    sums, size = r.results(height, r.accumulate), plan.weight_bytes(plan.turn)
    narrow = plan.stored.itemsize == 2 and not paired and not plan.coding
    source = r.wide if narrow or plan.coding else r.w
    with e.loop(r.count(plan.turn)) as turn:
        r.prefetch(height, turn, size if first else LINE)
        for step in range(2):
            place = e.at(source, step * r.line, (turn, 2 * r.line))
            if first and narrow:
                columns = dense_floats(e, plan, e.at(r.w, 0, (turn, size)), step)
                e.store(place, columns)
            else:
                columns = e.vectors(place, INTS if paired else FLOATS, plan.vectors)
            factors = r.each_row(e.at(r.a, 4 * step, (turn, 8)), height, I32 if paired else F32)
            sums.add(factors, columns, dots.BY_ARITHMETIC[plan.arithmetic])
    sums.write()


def _integer_tile(r: _Routine, coding: Coding, first: bool, height: int) -> None:
    e, plan, turns, steps = r.e, r.plan, coding.block // r.plan.turn, r.plan.turn // 2
    r.clear(height)
    with e.loop(r.count(coding.block)) as block:
        whole = Sums(r.b, (height, plan.vectors), INTS)
        with e.loop(turns) as index:
            turn = e.offset(index, (block, turns))
            r.prefetch(height, turn, plan.weight_bytes(plan.turn) if first else LINE)
            for step in range(steps):
                place = e.at(r.wide, step * r.line, (turn, steps * r.line))
                factors = r.each_row(e.at(r.a, 4 * step, (turn, 4 * steps)), height, I32)
                whole.add(factors, e.vectors(place, INTS, plan.vectors), dots.integer_pairs)
        slots = r.scale_slots(coding, block)

        def addends(group: Any) -> Columns:
            return e.vectors(e.at(slots, r.line, (group, r.line)), FLOATS, plan.vectors)

        r.add_block(coding, whole, r.a, block, e.vectors(slots, FLOATS, plan.vectors), addends)


def _unpack_floats(r: _Routine, paired: bool = False) -> None:
    e, plan = r.e, r.plan
    if plan.coding is None:
        with e.loop(r.count(2)) as pair:
            for second in range(2):
                columns = dense_floats(e, plan, e.at(r.w, 0, (pair, plan.weight_bytes(2))), second)
                e.store(e.at(r.wide, second * r.line, (pair, 2 * r.line)), columns)
        return
    with r.blocks(plan.coding) as (index, block), e.loop(block.units) as unit:
        size = (UNIT // 2 if paired else UNIT) * r.line
        target = e.at(r.wide, 0, (e.offset(unit, (index, block.units)), size))
        for k, columns in block.bf16_pairs(unit) if paired else block.floats(unit):
            e.store(e.at(target, k * r.line), columns)


def _unpack_integers(r: _Routine, coding: Coding) -> None:
    """To (code - zero) * factor, in 16 bits."""
    e, b = r.e, r.b
    with r.blocks(coding) as (index, block):
        slots, zeros = r.scale_slots(coding, index), [dots.twice(b, z) for z in block.zeros]
        e.store(slots, block.scales)
        with e.loop(block.units) as unit:
            target = e.at(r.wide, 0, (e.offset(unit, (index, block.units)), UNIT // 2 * r.line))
            for group, quads in block.groups_of(unit):
                if addends := block.addends(group):
                    e.store(e.at(slots, r.line, (group, r.line)), addends)
                factors = [constant(1, PAIRS)] * r.plan.vectors
                if coding.group:
                    factors = [dots.twice(b, factor) for factor in block.factors(group)]
                for quad in quads:
                    for step, codes in enumerate(block.pairs(unit, quad), start=2 * quad):
                        weights = map(b.mul, map(b.sub, codes, zeros), factors)
                        e.store(e.at(target, step * r.line), list(weights))


@contextmanager
def _streamed(r: _Routine, coding: Coding, height: int) -> Iterator[tuple[Block, Any, Any, Any]]:
    """Each block of a whole panel, its slice's rows, its place in that slice, and its loop."""
    e, plan = r.e, r.plan
    with r.blocks(coding) as (index, block):
        each, size = I64(plan.depth // coding.block), plan.record["end"]
        a = e.at(r.a, 0, (r.b.udiv(index, each), height * plan.row_bytes))

        @contextmanager
        def units() -> Iterator[Any]:
            share = -(-size // block.units)
            with e.loop(block.units) as unit:
                e.prefetch(e.at(r.w, _AHEAD, (index, size), (unit, share)), share)
                yield unit

        yield block, a, r.b.urem(index, each), units


def _few_dense(r: _Routine, height: int) -> None:
    e, b, plan, paired = r.e, r.b, r.plan, r.plan.arithmetic != "floats"
    sums, size = r.results(height, r.accumulate), plan.weight_bytes(plan.turn)
    turns, all_turns = plan.depth // plan.turn, r.count(plan.turn)
    with e.loop(b.udiv(b.add(all_turns, I64(turns - 1)), I64(turns))) as piece:
        left = b.sub(all_turns, e.offset(0, (piece, turns)))
        with e.loop(vir.call(b, "llvm.umin.i64", left, I64(turns))) as turn:
            w = e.at(r.w, 0, (piece, turns * size), (turn, size))
            a = e.at(r.a, 0, (piece, height * plan.row_bytes), (turn, 8))
            e.prefetch(e.at(w, _AHEAD), size)
            for step in range(2):
                if paired:
                    columns = e.vectors(e.at(w, step * r.line), INTS, plan.vectors)
                else:
                    columns = dense_floats(e, plan, w, step)
                factors = r.each_row(e.at(a, 4 * step), height, I32 if paired else F32)
                sums.add(factors, columns, dots.BY_ARITHMETIC[plan.arithmetic])
    sums.write()


def _few_floats(r: _Routine, coding: Coding, height: int) -> None:
    e, sums, paired = r.e, r.results(height, r.accumulate), r.plan.arithmetic != "floats"
    size, dot = 2 if paired else 4, partial(dots.in_order, dots.BY_ARITHMETIC[r.plan.arithmetic])
    with _streamed(r, coding, height) as (block, a, place, units), units() as unit:
        inputs = e.at(a, 0, (place, size * coding.block), (unit, size * UNIT))
        for k, columns in block.bf16_pairs(unit) if paired else block.floats(unit):
            sums.add(r.each_row(e.at(inputs, 4 * k), height, I32 if paired else F32), columns, dot)
    sums.write()


def _few_integers(r: _Routine, coding: Coding, height: int) -> None:
    """The bare codes are multiplied, and the zero and the factor applied to each group's sum.

    A sum may wrap around on the way, but ends as the very integer of `_integer_tile`.
    """
    e, b, shape = r.e, r.b, (height, r.plan.vectors)

    def centre(sums: Sums, block: Block, totals: Any) -> None:
        if coding.zero != 0:
            negated = [b.neg(zero) for zero in block.zeros]
            sums.add(r.each_row(totals, height, I32), negated, dots.integers)

    r.clear(height)
    with _streamed(r, coding, height) as (block, a, place, units):
        whole, totals = (
            Sums(b, shape, INTS),
            e.at(a, SUMS, (place, 4 * coding.block // block.group)),
        )
        with units() as unit:
            inputs = e.at(a, 0, (place, 2 * coding.block), (unit, 2 * UNIT))
            for group, quads in block.groups_of(unit):
                sums = Sums(b, shape, INTS) if coding.group else whole
                for quad in quads:
                    for step, codes in enumerate(block.pairs(unit, quad), start=2 * quad):
                        factors = r.each_row(e.at(inputs, 4 * step), height, I32)
                        sums.add(factors, codes, dots.integer_pairs)
                if coding.group:
                    centre(sums, block, e.at(totals, 0, (group, 4)))
                    whole.add_each(sums.values(), block.factors(group), dots.integers)
        if not coding.group:
            centre(whole, block, totals)
        r.add_block(coding, whole, a, place, block.scales, block.addends)


def emit_tile(module: Any, plan: Plan, first: bool) -> Any:
    """For up to `plan.rows` rows and one slice. The `first` tile of a slice also unpacks it."""
    r = _Routine(module, "first_tile" if first else "tile", plan)
    if plan.coding and plan.arithmetic == "integers":
        if first:
            _unpack_integers(r, plan.coding)
        return r.heights(plan.rows, partial(_integer_tile, r, plan.coding, first))
    if first and plan.coding:
        _unpack_floats(r, paired=plan.arithmetic != "floats")
    return r.heights(plan.rows, partial(_tile, r, first))


def emit_few(module: Any, plan: Plan) -> Any:
    """For up to `plan.few_rows` rows and a whole panel."""
    r = _Routine(module, "few_rows", plan)
    if plan.coding is None:
        return r.heights(plan.few_rows, partial(_few_dense, r))
    emit = _few_integers if plan.arithmetic == "integers" else _few_floats
    return r.heights(plan.few_rows, partial(emit, r, plan.coding))


def emit_expansion(module: Any, plan: Plan) -> Any:
    """It writes one slice to `wide` as floats, whatever the tiles multiply."""
    _unpack_floats(r := _Routine(module, "expand", plan))
    return r.e.finish()
