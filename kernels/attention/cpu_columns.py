"""LLVM IR that reads the cache into registers, as the tiles multiply it.

Keys stand as [element, token] and values as [token, element], so both products walk along rows.
Where a lane multiplies a pair, the pair is made of two rows.
"""

from typing import Any

import torch
from llvmlite import ir
from numba import types

from ecusum_fast.kernels.attention.cpu_plan import AttentionPlan
from ecusum_fast.kernels.support import vector_ir as vir
from ecusum_fast.kernels.support.emitting import PAIRS, Emitter
from ecusum_fast.kernels.support.vector_ir import E4M3_UNIT, FLOATS, INTS, LANES, constant

_ELEMENTS: dict[Any, Any] = {"int8": types.int8, "fp8": types.uint8, torch.float32: types.float32}
_ELEMENTS |= {torch.bfloat16: types.int16, torch.float16: types.uint16}
_SHORT = ir.IntType(16)


def code_unit(plan: AttentionPlan) -> float:
    """Return how many times as large a code is as what it is read as."""
    return E4M3_UNIT if plan.stored == "fp8" and not plan.paired else 1.0


def _nibbles(b: Any, codes: Any, half: int) -> Any:
    """Pick the low (0) or the high (1) half of bytes that were widened with their sign."""
    unused = codes.type.element.width - 4
    codes = codes if half else b.shl(codes, constant(unused, codes.type))
    return b.ashr(codes, constant(4 if half else unused, codes.type))


def _floats(e: Emitter, plan: AttentionPlan, row: Any, half: int) -> Any:
    b = e.builder
    if plan.stored == "int4":
        codes = b.sext(vir.read(b, row, ir.VectorType(ir.IntType(8), LANES)), INTS)
        return b.sitofp(_nibbles(b, codes, half), FLOATS)
    return vir.load(b, row, _ELEMENTS[plan.stored])


def _shorts(e: Emitter, plan: AttentionPlan, row: Any, count: int, half: int) -> Any:
    """Read that many elements as 16-bit integers, or as the bits of BF16."""
    b, kind = e.builder, ir.VectorType(_SHORT, count)
    if not plan.coded:
        return vir.read(b, row, kind)
    codes = b.sext(vir.read(b, row, ir.VectorType(ir.IntType(8), count)), kind)
    if plan.stored == "fp8":
        # A code under 2^-6 is read up to 2^-7 too large, beside a head's largest of over 200.
        bits = b.and_(b.shl(codes, constant(4, kind)), constant(~0x7800, kind))
        return b.add(bits, constant(120 << 7, kind))
    return _nibbles(b, codes, half) if plan.stored == "int4" else codes


def key_column(e: Emitter, plan: AttentionPlan, row: Any, half: int) -> Any:
    """Read one element of a page's 16 keys, or that and the next as pairs."""
    if not plan.paired:
        return _floats(e, plan, row, half)
    rows = _shorts(e, plan, row, 2 * LANES, half)
    lanes = [lane + second for lane in range(LANES) for second in (0, LANES)]
    return e.builder.bitcast(vir.shuffle(e.builder, rows, rows, lanes), INTS)


def _interleaves(plan: AttentionPlan) -> bool:
    """BF16 becomes floats by being paired with zeros, which takes one step and not two."""
    return plan.paired or plan.stored == torch.bfloat16


def _run(vectors: int) -> int:
    """Count the elements of a row that are interleaved together."""
    return LANES * (1 if vectors % 2 else 2)


def _order(count: int) -> list[int]:
    """List the elements as x86 interleaves them: the low four of each eight, and then the rest."""
    return [eight + half + i for half in (0, 4) for eight in range(0, count, 8) for i in range(4)]


def value_columns(
    e: Emitter, plan: AttentionPlan, rows: tuple[Any, Any], vectors: int, half: int
) -> list[Any]:
    """Read that many vectors of one value, or of two as pairs. `in_order` sorts their sums."""
    b, size, run = e.builder, plan.element_bytes, _run(vectors)
    if not _interleaves(plan):
        return [_floats(e, plan, e.at(rows[0], v * LANES * size), half) for v in range(vectors)]
    columns, lanes = [], [lane + side for lane in _order(run) for side in (0, run)]
    for start in range(0, vectors * LANES, run):
        high = _shorts(e, plan, e.at(rows[plan.paired], start * size), run, half)
        low = constant(0, high.type)
        if plan.paired:
            low = _shorts(e, plan, e.at(rows[0], start * size), run, half)
        for first in range(0, len(lanes), PAIRS.count):
            pairs = vir.shuffle(b, low, high, lanes[first : first + PAIRS.count])
            columns.append(b.bitcast(pairs, INTS if plan.paired else FLOATS))
    return columns


def in_order(b: Any, plan: AttentionPlan, sums: list[Any]) -> list[Any]:
    """Put the sums of `value_columns` in the order of the value's elements."""
    if not _interleaves(plan):
        return sums
    order = _order(_run(len(sums)))
    places, each = [order.index(element) for element in sorted(order)], len(order) // LANES
    return [
        vir.shuffle(b, sums[first], sums[first + each - 1], places[start : start + LANES])
        for first in range(0, len(sums), each)
        for start in range(0, len(order), LANES)
    ]
