"""LLVM IR for the two products of one block: queries by keys, and weights by values.

Each prefetches a part of the next block, a little at each turn: a trickle hides behind the
arithmetic, where a burst would stall it. The tiles of a block share that work out.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

from numba import types

from ecusum_fast.kernels.attention import cpu_plan as at
from ecusum_fast.kernels.attention import paging
from ecusum_fast.kernels.attention.cpu_columns import code_unit, in_order, key_column, value_columns
from ecusum_fast.kernels.attention.cpu_plan import AttentionPlan
from ecusum_fast.kernels.attention.paging import PAGE
from ecusum_fast.kernels.support import dots
from ecusum_fast.kernels.support import vector_ir as vir
from ecusum_fast.kernels.support.emitting import Emitter
from ecusum_fast.kernels.support.microkernel import Sums, for_each_height
from ecusum_fast.kernels.support.vector_ir import F32, FLOATS, I32, I64, INTS, LANES, LINE, constant

_NEAR = 4 * LINE  # the most bytes of one value that a turn asks the first-level cache for


class _Product:
    """(rows, records, workspace, first row, tokens, start, pace).

    The rows have their scores and weights in the workspace from `first row` on, and meet that many
    of the block's `tokens`. They prefetch the next slabs from byte `start`, `pace` bytes a turn.
    """

    def __init__(self, module: Any, name: str, plan: AttentionPlan) -> None:
        self.e = e = Emitter(module, name, 7)
        self.b, self.plan = e.builder, plan
        self.rows, records, workspace, self.first_row, self.tokens, self.start, self.pace = e.words
        self.records, self.workspace = e.pointer(records), e.pointer(workspace)
        self.step = 2 if plan.paired else 1  # rows of the cache in one turn

    def finish(self, emit: Any) -> Any:
        for_each_height(self.b, self.rows, self.plan.rows, partial(emit, self))
        return self.e.finish()

    def count(self, items: Any, size: int) -> Any:
        """Divide, and round up."""
        return self.b.udiv(self.b.add(items, I64(size - 1)), I64(size))

    def listed(self, first: int, index: Any, offset: Any) -> Any:
        """Read an address in one of the workspace's lists, and go that many bytes past it."""
        address = vir.read(self.b, self.e.at(self.workspace, first, (index, 8)), I64)
        return self.e.at(self.e.pointer(address), 0, (offset, 1))

    def field(self, row: int, offset: int) -> Any:
        return self.e.at(self.records, row * self.plan.record_bytes + offset)

    def sums(self, height: int, vectors: int) -> Sums:
        return Sums(
            self.b, (height, vectors), INTS if self.plan.arithmetic == "integers" else FLOATS
        )

    def add(self, sums: Sums, words: Any, stride: int, columns: list[Any]) -> None:
        """Add the columns, times the word that each row has at `words`."""
        kind = I32 if self.plan.paired else F32
        factors = (self.e.splat(self.e.at(words, i * stride), kind) for i in range(len(sums.rows)))
        sums.add(factors, columns, dots.BY_ARITHMETIC[self.plan.arithmetic])


def _anchor_vector(p: _Product, side: Any, index: Any, count: int) -> Any:
    source = p.e.at(side, 2 * paging.ANCHOR, (index, 2 * LANES))
    if count == LANES:
        return vir.load(p.b, source, types.int16)
    return vir.load_masked(p.b, source, types.int16, vir.first_lanes(p.b, I64(count)))


def _anchor_scores(p: _Product, height: int, sides: list[Any], scale: Any) -> None:
    """Leave scale (query . anchor) in the workspace, as [row, page of the tile]."""
    e, b, sums = p.e, p.b, Sums(p.b, (height, len(sides)))

    def add(index: Any, count: int) -> None:
        places = (e.at(p.field(row, p.plan.query), 0, (index, LINE)) for row in range(height))
        anchors = [_anchor_vector(p, side, index, count) for side in sides]
        sums.add((vir.read(b, place, FLOATS) for place in places), anchors)

    whole, rest = divmod(p.plan.dim, LANES)
    if whole:
        with e.loop(whole) as index:
            add(index, LANES)
    if rest:
        add(whole, rest)
    vectors = [vector for row in sums.values() for vector in row]
    totals = (vir.totals(b, vectors[i : i + LANES]) for i in range(0, len(vectors), LANES))
    e.store(e.at(p.workspace, at.ANCHOR_SCORES), [b.fmul(total, scale) for total in totals])


def _coded_scores(
    p: _Product, sums: Sums, sides: list[Any], first_page: Any, scale: Any
) -> Iterator[list[Any]]:
    """score = scale (key scale (query . codes) + query . anchor). Note the pages' value scales."""
    e, b, unit = p.e, p.b, constant(code_unit(p.plan))

    def scales(place: int, factor: Any) -> list[Any]:
        return [b.fmul(vir.load(b, e.at(side, 2 * place), types.int16), factor) for side in sides]

    target = e.at(p.workspace, at.VALUE_SCALES, (first_page, LINE))
    e.store(target, scales(paging.VALUE_SCALES, unit))
    key_scales = scales(paging.KEY_SCALES, b.fmul(scale, unit))
    for row, totals in enumerate(sums.values()):
        if p.plan.arithmetic == "integers":
            step = e.splat(p.field(row, at.QUERY_STEP), F32)
            totals = [b.fmul(b.sitofp(total, FLOATS), step) for total in totals]
        first = e.at(p.workspace, at.ANCHOR_SCORES + 4 * row * len(sides))
        anchors = [e.splat(e.at(first, 4 * page), F32) for page in range(len(sides))]
        yield list(map(partial(vir.fma, b), totals, key_scales, anchors))


def _scores(p: _Product, height: int) -> None:
    e, b, plan = p.e, p.b, p.plan
    turns, turn_bytes = plan.depth // p.step, p.step * PAGE * plan.element_bytes
    with e.loop(p.count(p.tokens, plan.vectors * PAGE)) as group:
        indices = [e.offset(index, (group, plan.vectors)) for index in range(plan.vectors)]
        if plan.coded:
            scale = e.splat(e.at(p.workspace, at.SCALE), F32)
            _anchor_scores(
                p, height, [p.listed(at.SLABS, index, plan.sides) for index in indices], scale
            )
        keys = [p.listed(at.SLABS, index, 0) for index in indices]
        ahead = [p.listed(at.NEXT_SLABS, index, p.start) for index in indices]
        sums = p.sums(height, plan.vectors)
        for half in range(plan.halves):
            with e.loop(turns) as turn:
                done = e.offset(half * turns, (turn, 1))
                for page in ahead:
                    e.prefetch(e.at(page, 0, (done, p.pace)), plan.most_prefetched(plan.key_turns))
                rows = [e.at(page, 0, (turn, turn_bytes)) for page in keys]
                for row in rows:  # Asking again pays: a busy CPU seems to drop some prefetches.
                    e.prefetch(e.at(row, plan.values), turn_bytes)
                columns = [key_column(e, plan, row, half) for row in rows]
                p.add(sums, e.at(p.records, plan.operand, (done, 4)), plan.record_bytes, columns)
        scale = e.splat(e.at(p.workspace, at.SCALE), F32)
        scores: Iterator = ([b.fmul(total, scale) for total in row] for row in sums.values())
        if plan.coded:
            sides = [p.listed(at.SLABS, index, plan.sides) for index in indices]
            scores = _coded_scores(p, sums, sides, indices[0], scale)
        for row, vectors in enumerate(scores):
            e.store(e.at(p.workspace, at.SCORES + row * at.ROW_BYTES, (indices[0], LINE)), vectors)


def _value_pass(p: _Product, height: int, index: Any, vectors: int, half: int) -> None:
    """Add the block's weighted values to that many vectors of sums, in the tile of that index."""
    e, b, plan = p.e, p.b, p.plan
    row_bytes, turns = plan.padded * plan.element_bytes, PAGE // p.step
    weights = e.at(p.workspace, at.WEIGHTS, (p.first_row, at.ROW_BYTES))
    done = e.offset(half * plan.value_turns // plan.halves, (index, turns))
    start, column = e.offset(p.start, (done, p.pace)), e.offset(0, (index, plan.vectors))
    near = e.offset(plan.values, (b.udiv(column, I64(_NEAR // LANES // plan.element_bytes)), _NEAR))
    sums = p.sums(height, vectors)
    with e.loop(p.count(p.tokens, PAGE)) as number:
        left = b.sub(p.tokens, b.mul(number, I64(PAGE)))
        tokens = vir.call(b, "llvm.umin.i64", left, I64(PAGE))
        page = p.listed(
            at.SLABS, number, e.offset(plan.values, (column, LANES * plan.element_bytes))
        )
        ahead = p.listed(at.NEXT_SLABS, number, start)
        following = p.listed(at.SLABS, b.urem(e.offset(1, (number, 1)), I64(at.BLOCK_PAGES)), near)
        with e.loop(p.count(tokens, p.step)) as turn:
            e.prefetch(e.at(ahead, 0, (turn, p.pace)), plan.most_prefetched(plan.value_turns))
            for row in range(p.step):  # A pass strides through a page, which the CPU follows badly.
                value = e.at(following, row * row_bytes, (turn, p.step * row_bytes))
                e.prefetch(value, min(row_bytes, _NEAR), level=1)
            first = e.at(page, 0, (turn, p.step * row_bytes))
            # A later token's value may have overflowed, and a weight of 0 would not cancel that.
            has_second = b.icmp_signed("<", e.offset(1, (turn, 2)), tokens)
            gap = I64(row_bytes) if plan.coded else b.select(has_second, I64(row_bytes), I64(0))
            columns = value_columns(e, plan, (first, b.gep(first, [gap])), vectors, half)
            p.add(sums, e.at(weights, 0, (number, 4 * turns), (turn, 4)), at.ROW_BYTES, columns)
    for row, totals in enumerate(sums.values()):
        totals = in_order(b, plan, totals)
        if plan.arithmetic == "integers":
            step = e.splat(p.field(row, at.WEIGHT_STEP), F32)
            totals = [b.fmul(b.sitofp(total, FLOATS), step) for total in totals]
        place = e.at(p.field(row, at.SUMS + 4 * half * plan.padded), 0, (column, LINE))
        decay, earlier = e.splat(p.field(row, at.DECAY), F32), e.vectors(place, FLOATS, vectors)
        e.store(place, [vir.fma(b, x, decay, y) for x, y in zip(earlier, totals, strict=True)])


def _values(p: _Product, height: int) -> None:
    whole, rest = divmod(p.plan.padded // LANES, p.plan.vectors)
    for half in range(p.plan.halves):
        if whole:
            with p.e.loop(whole) as index:
                _value_pass(p, height, index, p.plan.vectors, half)
        if rest:
            _value_pass(p, height, whole, rest, half)


def emit_scores(module: Any, plan: AttentionPlan) -> Any:
    """It writes each row's scaled scores, for whole tiles of pages."""
    return _Product(module, "scores", plan).finish(_scores)


def emit_values(module: Any, plan: AttentionPlan) -> Any:
    """sums = decay * sums + weights x values. It reads no value past `tokens`."""
    return _Product(module, "values", plan).finish(_values)
