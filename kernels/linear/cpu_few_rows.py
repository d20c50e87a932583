"""LLVM IR for a few rows, which meet a whole panel's weights as those stream through registers.

Each row gets the very result that the tiles of `cpu_tiles.py` would give it.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from ecusum_fast.kernels.linear.cpu_operands import Routine
from ecusum_fast.kernels.linear.cpu_weights import Block, dense_floats
from ecusum_fast.kernels.linear.packed import UNIT, Coding
from ecusum_fast.kernels.linear.plan import SUMS, Plan
from ecusum_fast.kernels.support import dots
from ecusum_fast.kernels.support import vector_ir as vir
from ecusum_fast.kernels.support.microkernel import Sums
from ecusum_fast.kernels.support.vector_ir import F32, I32, I64, INTS

_AHEAD = 4096  # bytes between the weights that are read and those that are prefetched


@contextmanager
def _streamed(r: Routine, coding: Coding, height: int) -> Iterator[tuple[Block, Any, Any, Any]]:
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


def _few_dense(r: Routine, height: int) -> None:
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


def _few_floats(r: Routine, coding: Coding, height: int) -> None:
    e, sums, paired = r.e, r.results(height, r.accumulate), r.plan.arithmetic != "floats"
    size, dot = 2 if paired else 4, partial(dots.in_order, dots.BY_ARITHMETIC[r.plan.arithmetic])
    with _streamed(r, coding, height) as (block, a, place, units), units() as unit:
        inputs = e.at(a, 0, (place, size * coding.block), (unit, size * UNIT))
        for k, columns in block.bf16_pairs(unit) if paired else block.floats(unit):
            sums.add(r.each_row(e.at(inputs, 4 * k), height, I32 if paired else F32), columns, dot)
    sums.write()


def _few_integers(r: Routine, coding: Coding, height: int) -> None:
    """The bare codes are multiplied, and the zero and the factor applied to each group's sum.

    A sum may wrap around on the way, but ends as the very integer that a tile gets.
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


def emit_few(module: Any, plan: Plan) -> Any:
    """For up to `plan.few_rows` rows and a whole panel."""
    r = Routine(module, "few_rows", plan)
    if plan.coding is None:
        return r.heights(plan.few_rows, partial(_few_dense, r))
    emit = _few_integers if plan.arithmetic == "integers" else _few_floats
    return r.heights(plan.few_rows, partial(emit, r, plan.coding))
