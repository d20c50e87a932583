"""LLVM IR for the tiles of a product: c[rows, panel] (+)= a[rows, inputs] w[inputs, panel].

Float sums run in the order of the inputs and integer sums are exact, in every tile. So a row's
result does not depend on which tile it meets, nor on the rest of the batch.
"""

from functools import partial
from typing import Any

from ecusum_fast.kernels.linear.cpu_operands import Routine
from ecusum_fast.kernels.linear.cpu_weights import Columns, dense_floats
from ecusum_fast.kernels.linear.packed import MAX_BLOCK, UNIT, Coding
from ecusum_fast.kernels.linear.plan import Plan
from ecusum_fast.kernels.support import dots
from ecusum_fast.kernels.support.emitting import PAIRS
from ecusum_fast.kernels.support.microkernel import Sums
from ecusum_fast.kernels.support.vector_ir import F32, FLOATS, I32, INTS, LINE, constant

WIDE_FLOATS = MAX_BLOCK + 2 * MAX_BLOCK // UNIT
"""The most room that an unpacked slice takes, for each output."""


def _tile(r: Routine, first: bool, height: int) -> None:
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


def _integer_tile(r: Routine, coding: Coding, first: bool, height: int) -> None:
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


def _unpack_floats(r: Routine, paired: bool = False) -> None:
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


def _unpack_integers(r: Routine, coding: Coding) -> None:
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


def emit_tile(module: Any, plan: Plan, first: bool) -> Any:
    """For up to `plan.rows` rows and one slice. The `first` tile of a slice also unpacks it."""
    r = Routine(module, "first_tile" if first else "tile", plan)
    if plan.coding and plan.arithmetic == "integers":
        if first:
            _unpack_integers(r, plan.coding)
        return r.heights(plan.rows, partial(_integer_tile, r, plan.coding, first))
    if first and plan.coding:
        _unpack_floats(r, paired=plan.arithmetic != "floats")
    return r.heights(plan.rows, partial(_tile, r, first))


def emit_expansion(module: Any, plan: Plan) -> Any:
    """It writes one slice to `wide` as floats, whatever the tiles multiply."""
    _unpack_floats(r := Routine(module, "expand", plan))
    return r.e.finish()
