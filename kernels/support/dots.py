"""LLVM IR for the steps of a dot product: total + left . right, in each 32-bit lane."""

from collections.abc import Callable
from typing import Any, Literal

from llvmlite import ir
from numba import types

from ecusum_fast.kernels.support import vector_ir as vir
from ecusum_fast.kernels.support.emitting import PAIRS, by_register, pinned
from ecusum_fast.kernels.support.vector_ir import FLOATS, INTS, LANES, constant

Arithmetic = Literal["floats", "integers", "bf16", "bf16 emulated"]
"""What a tile multiplies. All but "floats" take two 16-bit inputs in each lane."""


class _Bf16(ir.Type):
    def _to_string(self) -> str:
        return "bfloat"


_BF16_PAIRS = ir.VectorType(_Bf16(), 2 * LANES)


def twice(builder: Any, values: Any) -> Any:
    """Each lane's low 16 bits, in both of its halves."""
    pairs = builder.bitcast(values, PAIRS)
    return vir.shuffle(builder, pairs, pairs, [lane & ~1 for lane in range(PAIRS.count)])


def as_bf16(builder: Any, values: Any, emulated: bool) -> Any:
    """Round a vector of floats to the bits of BF16."""
    if emulated:
        return vir.narrow(builder, values, types.int16)
    name, kind = "llvm.x86.avx512bf16.cvtneps2bf16.512", ir.VectorType(_Bf16(), LANES)
    return builder.bitcast(
        vir.call(builder, name, values, result=kind), ir.VectorType(PAIRS.element, LANES)
    )


def as_bf16_pairs(builder: Any, low: Any, high: Any, emulated: bool) -> Any:
    """Two vectors of floats, rounded to BF16, as the halves of each lane."""
    if emulated:
        halves = [vir.narrow(builder, value, types.int16) for value in (low, high)]
    else:
        name = "llvm.x86.avx512bf16.cvtne2ps2bf16.512"
        halves = [
            builder.bitcast(vir.call(builder, name, high, low, result=_BF16_PAIRS), PAIRS)
        ] * 2
    lanes = [lane + half for lane in range(LANES) for half in (0, LANES)]
    return builder.bitcast(vir.shuffle(builder, halves[0], halves[1], lanes), INTS)


def in_order(dot: Callable[..., Any], builder: Any, *operands: Any) -> Any:
    """For a long run without a loop, whose operands LLVM would otherwise compute far ahead."""
    return pinned(builder, dot(builder, *operands))


def integers(builder: Any, left: Any, right: Any, total: Any) -> Any:
    return builder.add(total, builder.mul(left, right))


def integer_pairs(builder: Any, left: Any, right: Any, total: Any) -> Any:
    """Of two 16-bit integers. It needs AVX2, and is one instruction with VNNI."""
    name, count = "llvm.x86.avx2.pmadd.wd", 2
    if vir.has_feature("avx512bw"):
        name, count = "llvm.x86.avx512.pmaddw.d.512", 1
    pairs = (builder.bitcast(operand, PAIRS) for operand in (left, right))
    return pinned(builder, builder.add(total, by_register(builder, name, count, INTS, *pairs)))


def bf16_pairs(builder: Any, left: Any, right: Any, total: Any) -> Any:
    """AVX-512's `vdpbf16ps`."""
    pairs = (builder.bitcast(operand, _BF16_PAIRS) for operand in (left, right))
    return vir.call(builder, "llvm.x86.avx512bf16.dpbf16ps.512", total, *pairs)


def emulated_bf16_pairs(builder: Any, left: Any, right: Any, total: Any) -> Any:
    """The same on any CPU: the upper halves first. Only the instruction flushes denormals."""
    for operation, operand in (builder.and_, -65536), (builder.shl, 16):
        halves = (operation(pair, constant(operand, INTS)) for pair in (left, right))
        first, second = (builder.bitcast(half, FLOATS) for half in halves)
        total = vir.fma(builder, first, second, total)
    return total


BY_ARITHMETIC: dict[Arithmetic, Callable[..., Any]] = {
    "floats": vir.fma,
    "integers": integer_pairs,
    "bf16": bf16_pairs,
    "bf16 emulated": emulated_bf16_pairs,
}
