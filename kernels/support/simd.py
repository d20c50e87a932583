"""Pointers and a 16-lane float vector for Numba kernels.

Numba's own vectoriser gives up on maxima, `exp` and 16-bit floats. These intrinsics spell the
vectors out. Vectors take `+ - * /` with each other and with scalars. Nothing checks bounds.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from ecusum_fast.kernels.support import vector_ir as vir
from ecusum_fast.kernels.support.vector_ir import I64, LANES


class VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__("ecusum_float32x16")


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, vir.FLOATS)


VECTOR = VectorType()


def _emit(result: Any, arguments: tuple[Any, ...], body: Callable[..., Any]) -> Any:
    """The typing result of an intrinsic whose IR is `body(builder, *arguments)`."""
    return result(*arguments), lambda _context, builder, _signature, args: body(builder, *args)


def _lanewise(result: Any, arguments: tuple[Any, ...], body: Callable[..., Any]) -> Any:
    """Like `_emit`, with scalar arguments spread over the lanes."""
    kinds = tuple(kind if kind == VECTOR else types.float32 for kind in arguments)

    def spread(builder: Any, *args: Any) -> Any:
        return body(builder, *(a if a.type == vir.FLOATS else vir.splat(builder, a) for a in args))

    return _emit(result, kinds, spread)


@intrinsic
def at(_: Any, base: Any, offset: Any) -> Any:
    """A pointer `offset` elements past a pointer, or past the start of an array."""

    def generate(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        start = args[0]
        if isinstance(base, types.Array):
            start = context.make_array(base)(context, builder, start).data
        return builder.gep(start, [args[1]])

    return types.CPointer(base.dtype)(base, types.intp), generate


@intrinsic
def aligned(_: Any, array: Any) -> Any:
    """A pointer to the first whole cache line of an array, which needs a line to spare."""

    def generate(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        start = context.make_array(array)(context, builder, args[0]).data
        gap = builder.and_(builder.neg(builder.ptrtoint(start, I64)), I64(vir.LINE - 1))
        return builder.gep(start, [builder.udiv(gap, I64(array.dtype.bitwidth // 8))])

    return types.CPointer(array.dtype)(array), generate


@intrinsic
def address(_: Any, pointer: Any) -> Any:
    return _emit(types.int64, (pointer,), lambda builder, value: builder.ptrtoint(value, I64))


@intrinsic
def pointer(_: Any, place: Any, element: Any) -> Any:
    """The inverse of `address`, given a NumPy type."""
    result = types.CPointer(element.instance_type)

    def generate(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return builder.inttoptr(args[0], context.get_value_type(result))

    return result(types.int64, element), generate


@intrinsic
def keep_alive(_: Any, array: Any) -> Any:
    """Numba frees an array after its last use by name, whoever still holds its `address`."""
    return _emit(types.void, (array,), lambda _builder, _array: None)


@intrinsic(prefer_literal=True)
def stack(_: Any, count: Any) -> Any:
    """A constant number of uninitialised floats on the stack, aligned to a cache line."""

    def body(builder: Any, _count: Any) -> Any:
        return vir.slot(builder, vir.F32, count.literal_value)

    return _emit(types.CPointer(types.float32), (count,), body)


@intrinsic
def prefetch(_: Any, pointer: Any, start: Any, stop: Any) -> Any:
    """Ask for the elements from `start` to `stop` in the cache."""

    def body(builder: Any, base: Any, low: Any, high: Any) -> None:
        line = I64(512 // pointer.dtype.bitwidth)
        with cgutils.for_range_slice(builder, low, high, line) as (offset, _):
            vir.prefetch(builder, builder.gep(base, [offset]))

    return _emit(types.void, (pointer, types.intp, types.intp), body)


@intrinsic
def load(_: Any, pointer: Any, offset: Any) -> Any:
    """16 values from FP32, BF16 or FP16 storage."""

    def body(builder: Any, base: Any, index: Any) -> Any:
        return vir.load(builder, builder.gep(base, [index]), pointer.dtype)

    return _emit(VECTOR, (pointer, types.intp), body)


@intrinsic
def load_first(_: Any, pointer: Any, offset: Any, count: Any, fill: Any) -> Any:
    """The first `count` lanes from memory and `fill` in the rest. Reads nothing past them."""

    def body(builder: Any, base: Any, index: Any, wanted: Any, filler: Any) -> Any:
        source = builder.gep(base, [index])
        result = vir.slot(builder, vir.FLOATS)
        with builder.if_else(builder.icmp_signed(">=", wanted, I64(LANES)), True) as (whole, part):
            with whole:
                builder.store(vir.load(builder, source, pointer.dtype), result)
            with part:
                live = vir.first_lanes(builder, wanted)
                values = vir.load_masked(builder, source, pointer.dtype, live)
                builder.store(builder.select(live, values, vir.splat(builder, filler)), result)
        return builder.load(result)

    return _emit(VECTOR, (pointer, types.intp, types.intp, types.float32), body)


@intrinsic
def store(_: Any, pointer: Any, offset: Any, value: Any) -> Any:
    """Write 16 values, rounded to the storage type."""

    def body(builder: Any, base: Any, index: Any, vector: Any) -> None:
        vir.store(builder, builder.gep(base, [index]), vir.narrow(builder, vector, pointer.dtype))

    return _emit(types.void, (pointer, types.intp, VECTOR), body)


@intrinsic
def store_first(_: Any, pointer: Any, stride: Any, count: Any, value: Any) -> Any:
    """Write the first `count` lanes (16 at most), `stride` elements apart."""

    def body(builder: Any, base: Any, step: Any, wanted: Any, vector: Any) -> None:
        vector = vir.narrow(builder, vector, pointer.dtype)
        full = builder.icmp_signed(">=", wanted, I64(LANES))
        with builder.if_else(builder.icmp_signed("==", step, I64(1))) as (dense, strided):
            with dense, builder.if_else(full, True) as (whole, part):
                with whole:
                    vir.store(builder, base, vector)
                with part:
                    vir.store_masked(builder, base, vector, vir.first_lanes(builder, wanted))
            with strided:
                for lane in map(I64, range(LANES)):
                    with builder.if_then(builder.icmp_signed("<", lane, wanted), True):
                        target = builder.gep(base, [builder.mul(lane, step)])
                        builder.store(builder.extract_element(vector, lane), target)

    return _emit(types.void, (pointer, types.intp, types.intp, VECTOR), body)


@intrinsic
def store_between(_: Any, pointer: Any, value: Any, low: Any, high: Any) -> Any:
    """Write the lanes in [low, high) side by side, and return their count. It needs room for 16."""

    def body(builder: Any, base: Any, vector: Any, least: Any, bound: Any) -> Any:
        above = builder.fcmp_ordered(">=", vector, vir.splat(builder, least))
        below = builder.fcmp_ordered("<", vector, vir.splat(builder, bound))
        return vir.store_packed(builder, base, vector, builder.and_(above, below))

    return _emit(types.intp, (pointer, VECTOR, types.float32, types.float32), body)


def _integers(pointer: Any, builder: Any, base: Any, index: Any) -> Any:
    kind = ir.VectorType(ir.IntType(pointer.dtype.bitwidth), LANES)
    return vir.read(builder, builder.gep(base, [index]), kind)


@intrinsic
def load_flags(_: Any, pointer: Any, offset: Any) -> Any:
    """16 signed integers, as floats."""

    def body(builder: Any, base: Any, index: Any) -> Any:
        return builder.sitofp(_integers(pointer, builder, base, index), vir.FLOATS)

    return _emit(VECTOR, (pointer, types.intp), body)


@intrinsic
def load_counts(_: Any, pointer: Any, offset: Any) -> Any:
    """16 signed integers without their lowest bit, as floats."""

    def body(builder: Any, base: Any, index: Any) -> Any:
        values = _integers(pointer, builder, base, index)
        return builder.sitofp(builder.ashr(values, vir.constant(1, values.type)), vir.FLOATS)

    return _emit(VECTOR, (pointer, types.intp), body)


@intrinsic(prefer_literal=True)
def run_maximum(_: Any, pointer: Any, offset: Any, count: Any) -> Any:
    """The largest of a constant `count` values, a multiple of 16, or NaN if one of them is."""

    def body(builder: Any, base: Any, index: Any, _count: Any) -> Any:
        start = builder.gep(base, [index])
        return vir.run_maximum(builder, start, pointer.dtype, count.literal_value)

    return _emit(types.float32, (pointer, types.intp, count), body)


@intrinsic
def splat(_: Any, value: Any) -> Any:
    return _lanewise(VECTOR, (value,), lambda _builder, vector: vector)


@intrinsic
def fma(_: Any, left: Any, right: Any, addend: Any) -> Any:
    return _lanewise(VECTOR, (left, right, addend), vir.fma)


@intrinsic
def maximum(_: Any, left: Any, right: Any) -> Any:
    return _lanewise(VECTOR, (left, right), vir.maximum)


@intrinsic
def exp(_: Any, value: Any) -> Any:
    return _lanewise(VECTOR, (value,), vir.exp)


@intrinsic
def exp2(_: Any, value: Any) -> Any:
    return _lanewise(VECTOR, (value,), vir.exp2)


@intrinsic
def zero_below(_: Any, key: Any, bound: Any, value: Any) -> Any:
    """0 in the lanes where `key < bound`, and `value` elsewhere."""

    def body(builder: Any, keys: Any, bounds: Any, values: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", keys, bounds), vir.constant(0.0), values)

    return _lanewise(VECTOR, (key, bound, value), body)


@intrinsic
def where_below(_: Any, key: Any, bound: Any, below: Any, otherwise: Any) -> Any:
    def body(builder: Any, keys: Any, bounds: Any, *choices: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", keys, bounds), *choices)

    return _lanewise(VECTOR, (key, bound, below, otherwise), body)


@intrinsic
def total(_: Any, value: Any) -> Any:
    return _emit(types.float32, (VECTOR,), lambda b, vector: vir.fold(b, vector, b.fadd))


@intrinsic
def largest(_: Any, value: Any) -> Any:
    def body(builder: Any, vector: Any) -> Any:
        return vir.fold(builder, vector, lambda left, right: vir.maximum(builder, left, right))

    return _emit(types.float32, (VECTOR,), body)


def _define(operation: Any, instruction: str) -> None:
    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        return _lanewise(VECTOR, (left, right), lambda b, x, y: getattr(b, instruction)(x, y))

    def implementation(left: Any, right: Any) -> Any:
        return apply(left, right)

    @overload(operation)
    def _(left: Any, right: Any) -> Any:
        return implementation if VECTOR in (left, right) else None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
