"""LLVM IR that writes a slice of one row of activations as a product's tiles read it.

For the integer tiles each block becomes 16-bit integers and one step. The step is the smallest at
which the largest value fits and no sum of the block's products can pass 32 bits. Rounding to it
changes a block by about 1.4e-4 of its length at most, which is less than FP16 does.
"""

from functools import reduce
from typing import Any

from llvmlite import ir
from numba import types

from ecusum_fast.kernels.linear.packed import Coding
from ecusum_fast.kernels.linear.plan import FLOAT_SUMS, STEPS, SUMS, Plan
from ecusum_fast.kernels.support import vector_ir as vir
from ecusum_fast.kernels.support.emitting import Emitter
from ecusum_fast.kernels.support.vector_ir import F32, FLOATS, I64, INTS, LANES, LINE, constant

_ROUNDER, _ROUNDER_BITS = 12582912.0, 0x4B400000  # Added, 1.5 * 2^23 leaves an integer in the bits.
_AS_PAIRS = [quad + index for quad in range(0, LANES, 4) for index in (0, 2, 1, 3)]


def _step(b: Any, values: list[Any], coding: Coding) -> Any:
    def larger(left: Any, right: Any) -> Any:
        return vir.maximum(b, left, right)

    sizes = [vir.call(b, "llvm.fabs.v16f32", value) for value in values]
    largest, total = (vir.fold(b, reduce(join, sizes), join) for join in (larger, b.fadd))
    top = 2**coding.bits - 1
    extremes = coding.integer_table or (top - (coding.zero or 0), coding.zero or 0)
    peak = max(map(abs, extremes)) * coding.largest_factor
    room = 0.999 * 2**31 / peak - coding.block  # Rounding may lengthen each value.
    step = larger(b.fmul(largest, F32(1 / 32767)), F32(1e-30))
    # An infinity or a NaN in the total makes the step, and so the whole row's result, NaN.
    return b.fadd(larger(b.fmul(total, F32(1 / room)), step), b.fmul(total, F32(0.0)))


def _to_integers(e: Emitter, coding: Coding, source: Any, target: Any, block: Any) -> None:
    b, count = e.builder, coding.block // LANES
    values = e.vectors(e.at(source, 0, (block, 4 * coding.block)), FLOATS, count)
    step = _step(b, values, coding)
    vir.store(b, e.at(target, STEPS, (block, 4)), b.fmul(step, F32(coding.table_step)))
    inverse, rounded = vir.splat(b, b.fdiv(F32(1.0), step)), []
    for index, value in enumerate(values):
        bits = b.bitcast(vir.fma(b, value, inverse, constant(_ROUNDER)), INTS)
        rounded.append(whole := b.sub(bits, constant(_ROUNDER_BITS, INTS)))
        narrow = b.trunc(whole, ir.VectorType(ir.IntType(16), LANES))
        place = e.at(target, 2 * LANES * index, (block, 2 * coding.block))
        vir.store(b, place, vir.shuffle(b, narrow, narrow, _AS_PAIRS))
    size = (coding.group or coding.block) // LANES
    for group in range(groups := count // size):
        total = vir.fold(b, reduce(b.add, rounded[group * size : (group + 1) * size]), b.add)
        sums = e.at(target, 4 * group, (block, 4 * groups))
        vir.store(b, e.at(sums, SUMS), total)
        vir.store(b, e.at(sums, FLOAT_SUMS), b.fmul(b.sitofp(total, F32), step))


def emit_row(module: Any, plan: Plan) -> Any:
    """(inputs, source, target). The source holds whole vectors."""
    e = Emitter(module, "row", 3)
    b, inputs, (source, target) = e.builder, e.words[0], map(e.pointer, e.words[1:])
    if plan.coding and plan.arithmetic == "integers":
        with e.loop(b.udiv(inputs, I64(plan.coding.block))) as block:
            _to_integers(e, plan.coding, source, target, block)
        return e.finish()
    element = types.float32 if plan.arithmetic == "floats" else types.int16
    with e.loop(b.udiv(b.add(inputs, I64(LANES - 1)), I64(LANES))) as index:
        value = vir.narrow(b, vir.read(b, e.at(source, 0, (index, LINE)), FLOATS), element)
        vir.store(b, e.at(target, 0, (index, LANES * element.bitwidth // 8)), value)
    return e.finish()
