"""LLVM IR that prepares the rows which the tiles multiply: a query, and a block's weights.

For the integer tiles a row becomes 16-bit integers and one step, at which its largest value fits.
"""

from functools import partial, reduce
from typing import Any

from llvmlite import ir
from numba import types

from ecusum_fast.kernels.attention import cpu_plan as at
from ecusum_fast.kernels.attention.cpu_plan import AttentionPlan
from ecusum_fast.kernels.support import dots
from ecusum_fast.kernels.support import vector_ir as vir
from ecusum_fast.kernels.support.emitting import Emitter
from ecusum_fast.kernels.support.vector_ir import F32, FLOATS, I64, LANES, LINE, constant

_SHORTS = ir.VectorType(ir.IntType(16), LANES)


def _largest(b: Any, vectors: list[Any]) -> Any:
    larger = partial(vir.maximum, b)
    return vir.fold(b, reduce(larger, vectors), larger)


def _step(b: Any, sizes: list[Any]) -> Any:
    return vir.maximum(b, b.fmul(_largest(b, sizes), F32(1 / 32767)), F32(1e-37))


def _store_operand(e: Emitter, plan: AttentionPlan, target: Any, row: list[Any], step: Any) -> None:
    b = e.builder
    if not plan.paired:
        return e.store(target, row)
    if plan.arithmetic == "integers":
        inverse = vir.splat(b, b.fdiv(F32(1.0), step))
        # Adding 1.5 * 2^23 leaves the nearest integer in the low bits.
        rounded = (vir.fma(b, vector, inverse, constant(12582912.0)) for vector in row)
        shorts = [b.trunc(b.bitcast(vector, vir.INTS), _SHORTS) for vector in rounded]
    else:
        shorts = [dots.as_bf16(b, vector, plan.arithmetic != "bf16") for vector in row]
    for index, vector in enumerate(shorts):
        vir.store(b, e.at(target, 2 * LANES * index), vector)


def emit_query(module: Any, plan: AttentionPlan) -> Any:
    """(source, record). A query that is not finite spoils its scores by way of the anchors."""
    e = Emitter(module, "query", 2)
    b, (source, record) = e.builder, map(e.pointer, e.words)
    row = [
        vir.load_masked(
            b, e.at(source, 4 * i), types.float32, vir.first_lanes(b, I64(plan.dim - i))
        )
        for i in range(0, plan.dim, LANES)
    ]
    step = None
    if plan.coded:
        e.store(e.at(record, plan.query), row)
    if plan.arithmetic == "integers":
        step = _step(b, [vir.call(b, "llvm.fabs.v16f32", vector) for vector in row])
        vir.store(b, e.at(record, at.QUERY_STEP), step)
    _store_operand(e, plan, e.at(record, plan.operand), row, step)
    return e.finish()


def emit_weights(module: Any, plan: AttentionPlan) -> Any:
    """(rows, records, workspace). It takes a block's scores into each row's softmax.

    The weights are 2^(score - top), times the values' scales if the cache has any. Each stage has
    a loop of its own, so that the rows' long chains of steps overlap.
    """
    e = Emitter(module, "weights", 3)
    b, rows, (records, workspace) = e.builder, e.words[0], map(e.pointer, e.words[1:])

    def field(row: Any, offset: int) -> Any:
        return e.at(records, offset, (row, plan.record_bytes))

    def line(row: Any, offset: int) -> Any:
        return e.at(workspace, offset, (row, at.ROW_BYTES))

    with e.loop(rows) as row:
        old = vir.read(b, field(row, at.TOP), F32)
        scores = e.vectors(line(row, at.SCORES), FLOATS, at.BLOCK_PAGES)
        top = vir.maximum(b, _largest(b, scores), old)
        vir.store(b, field(row, at.TOP), top)
        vir.store(b, field(row, at.DECAY), b.fsub(old, top))
    with e.loop(rows) as row:
        top, decay = e.splat(field(row, at.TOP), F32), e.splat(field(row, at.DECAY), F32)
        vir.store(b, field(row, at.DECAY), b.extract_element(decay := vir.exp2(b, decay), I64(0)))
        mass, weights = b.fmul(vir.read(b, field(row, at.MASS), FLOATS), decay), []
        for index in range(at.BLOCK_PAGES):
            score = vir.read(b, line(row, at.SCORES + index * LINE), FLOATS)
            mass = b.fadd(mass, weight := vir.exp2(b, b.fsub(score, top)))
            if plan.coded:  # A hidden token's scale may be NaN, and any other's NaN must show.
                scale = vir.read(b, e.at(workspace, at.VALUE_SCALES + index * LINE), FLOATS)
                hidden = b.fcmp_ordered("<", score, constant(at.LOWEST))
                weight = b.select(hidden, constant(0.0), b.fmul(weight, scale))
                mass = vir.fma(b, weight, constant(0.0), mass)
            weights.append(weight)
        vir.store(b, field(row, at.MASS), mass)
        if plan.arithmetic == "integers":
            e.store(line(row, at.SCORES), weights)
            vir.store(b, field(row, at.WEIGHT_STEP), _step(b, weights))
        else:
            _store_operand(e, plan, line(row, at.WEIGHTS), weights, None)
    if plan.arithmetic == "integers":
        with e.loop(rows) as row:
            weights = e.vectors(line(row, at.SCORES), FLOATS, at.BLOCK_PAGES)
            step = vir.read(b, field(row, at.WEIGHT_STEP), F32)
            _store_operand(e, plan, line(row, at.WEIGHTS), weights, step)
    return e.finish()
