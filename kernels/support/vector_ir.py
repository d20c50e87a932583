"""LLVM IR for vectors of 16 floats. LLVM maps them to AVX-512, AVX2 or NEON registers.

Two rules keep the emitted code from faulting. No access to an array claims any alignment, and every
stack slot comes from `slot`.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from llvmlite import ir
from numba import config, types
from numba.core import cgutils, codegen

LANES = 16
LINE = 64  # bytes in a cache line, and in the widest vector
E4M3_UNIT = 256
I32, I64, F32 = ir.IntType(32), ir.IntType(64), ir.FloatType()
FLOATS, INTS = ir.VectorType(F32, LANES), ir.VectorType(I32, LANES)
_SHORTS, _HALVES = ir.VectorType(ir.IntType(16), LANES), ir.VectorType(ir.HalfType(), LANES)
# From the fifth power down, fitted for the least relative error, which is 1e-7.
_EXP2_SERIES = 0.00132647272, 0.00967151281, 0.0555073374, 0.240222421, 0.693146978, 1.0


def has_feature(name: str) -> bool:
    """Whether the CPU that Numba compiles for has the given LLVM feature."""
    features = config.CPU_FEATURES
    if features is None:
        features = codegen.get_host_cpu_features()
    return f"+{name}" in features.split(",")


def slot(builder: Any, kind: Any, count: int | None = None) -> Any:
    """Stack memory, aligned for the widest vector whatever it holds.

    LLVM may merge two slots when one is copied to the other. It then keeps the alignment that it
    inferred for the accesses of one, and the perhaps weaker alignment of the other slot.
    """
    memory = cgutils.alloca_once(builder, kind, size=count)
    memory.align = LINE
    return memory


@contextmanager
def loop(builder: Any, count: Any) -> Iterator[Any]:
    """At least one turn. A tile's body fills the registers, so unrolling it only spills."""
    before, body, after = builder.block, builder.append_basic_block(), builder.append_basic_block()
    builder.branch(body)
    builder.position_at_end(body)
    index = builder.phi(I64)
    yield index
    following = builder.add(index, I64(1))
    index.add_incoming(I64(0), before)
    index.add_incoming(following, builder.block)
    branch = builder.cbranch(builder.icmp_signed("<", following, count), body, after)
    module = builder.module
    name = module.add_metadata([module.get_unique_name("tile")])
    hints = module.add_metadata([name, module.add_metadata(["llvm.loop.unroll.disable"])])
    hints.operands = (hints, *hints.operands[1:])  # A loop's hints start with themselves.
    branch.set_metadata("llvm.loop", hints)
    builder.position_at_end(after)


def constant(value: float, kind: Any = FLOATS) -> Any:
    return ir.Constant(kind, [value] * kind.count)


def call(builder: Any, name: str, *args: Any, result: Any = None) -> Any:
    """Call an external function. By default it returns the type of its first argument."""
    signature = ir.FunctionType(result or args[0].type, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), args)


def shuffle(builder: Any, low: Any, high: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(low, high, ir.Constant(ir.VectorType(I32, len(lanes)), lanes))


def splat(builder: Any, scalar: Any) -> Any:
    empty = ir.Constant(ir.VectorType(scalar.type, LANES), None)
    return shuffle(builder, builder.insert_element(empty, scalar, I32(0)), empty, [0] * LANES)


def fma(builder: Any, left: Any, right: Any, addend: Any) -> Any:
    return call(builder, "llvm.fmuladd.v16f32", left, right, addend)


def maximum(builder: Any, left: Any, right: Any) -> Any:
    """One instruction on x86. A NaN in `left` yields `right`."""
    return builder.select(builder.fcmp_ordered(">", left, right), left, right)


def read(builder: Any, pointer: Any, kind: Any) -> Any:
    """A vector of type `kind`, from any address."""
    return builder.load(builder.bitcast(pointer, kind.as_pointer()), align=1, typ=kind)


def _stored(element: Any) -> Any:
    return (
        FLOATS if element == types.float32 else ir.VectorType(ir.IntType(element.bitwidth), LANES)
    )


def widen(builder: Any, raw: Any, element: Any) -> Any:
    if element == types.int8:
        return builder.sitofp(builder.sext(raw, INTS), FLOATS)
    if element == types.uint8:  # Its bits are an FP16's sign, lowest exponent bits and digits.
        bits = builder.shl(builder.sext(raw, _SHORTS), constant(7, _SHORTS))
        return widen(builder, builder.and_(bits, constant(~0x4000, _SHORTS)), types.uint16)
    if element == types.int16:
        return builder.bitcast(builder.shl(builder.zext(raw, INTS), constant(16, INTS)), FLOATS)
    if element == types.uint16:
        return builder.fpext(builder.bitcast(raw, _HALVES), FLOATS)
    if element != types.float32:
        raise TypeError(f"no floats are stored as {element}")
    return raw


def load(builder: Any, pointer: Any, element: Any) -> Any:
    """Read 16 values and widen them: int16 holds BF16 bits and uint16 holds FP16 bits.

    int8 is itself, and uint8 holds E4M3 bits, whose value comes out divided by E4M3_UNIT.
    """
    return widen(builder, read(builder, pointer, _stored(element)), element)


def first_lanes(builder: Any, count: Any) -> Any:
    """A mask of the lanes below `count`, which may be negative."""
    bound = splat(builder, builder.trunc(count, I32))
    return builder.icmp_signed("<", ir.Constant(INTS, list(range(LANES))), bound)


def load_masked(builder: Any, pointer: Any, element: Any, mask: Any) -> Any:
    """Like `load`, with 0 in the lanes outside `mask`. Their memory is not touched."""
    kind = _stored(element)
    name = f"llvm.masked.load.v{LANES}{'f32' if kind == FLOATS else 'i16'}.p0"
    args = builder.bitcast(pointer, kind.as_pointer()), I32(1), mask, ir.Constant(kind, None)
    return widen(builder, call(builder, name, *args, result=kind), element)


def _byte_codes(builder: Any, value: Any, e4m3: bool) -> Any:
    """Adding a power of two rounds to the codes' spacing, and leaves the count in the bits."""
    if not e4m3:
        return builder.bitcast(builder.fadd(value, constant(12582912.0)), INTS)
    bits = builder.bitcast(value, INTS)
    size = builder.and_(bits, constant(0x7FFFFFFF, INTS))
    least = constant(121, INTS)  # the exponent of E4M3's denormals, as a float32 has it
    exponent = call(builder, "llvm.smax.v16i32", builder.lshr(size, constant(23, INTS)), least)
    rounder = builder.shl(builder.add(exponent, constant(20, INTS)), constant(23, INTS))
    rounded = builder.fadd(*(builder.bitcast(part, FLOATS) for part in (size, rounder)))
    steps = builder.and_(builder.bitcast(rounded, INTS), constant(31, INTS))
    code = builder.add(builder.shl(builder.sub(exponent, least), constant(3, INTS)), steps)
    return builder.or_(
        code, builder.and_(builder.lshr(bits, constant(24, INTS)), constant(128, INTS))
    )


def narrow(builder: Any, value: Any, element: Any) -> Any:
    """Round 16 floats to nearest even, in the storage type of `load`. Bytes must hold them."""
    if element.bitwidth == 8:
        return builder.trunc(_byte_codes(builder, value, element == types.uint8), _stored(element))
    if element == types.uint16:
        return builder.bitcast(builder.fptrunc(value, _HALVES), _SHORTS)
    if element == types.int16:
        bits = builder.bitcast(value, INTS)
        odd = builder.and_(builder.lshr(bits, constant(16, INTS)), constant(1, INTS))
        rounded = builder.add(bits, builder.add(odd, constant(0x7FFF, INTS)))
        nan = builder.fcmp_unordered("uno", value, value)
        rounded = builder.select(nan, constant(0x7FC00000, INTS), rounded)
        return builder.trunc(builder.lshr(rounded, constant(16, INTS)), _SHORTS)
    return value


def store(builder: Any, pointer: Any, value: Any) -> None:
    builder.store(value, builder.bitcast(pointer, value.type.as_pointer()), align=1)


def store_masked(builder: Any, pointer: Any, value: Any, mask: Any) -> None:
    name = f"llvm.masked.store.v{LANES}{'f32' if value.type == FLOATS else value.type.element}.p0"
    target = builder.bitcast(pointer, value.type.as_pointer())
    call(builder, name, value, target, I32(1), mask, result=ir.VoidType())


def store_packed(builder: Any, pointer: Any, value: Any, mask: Any) -> Any:
    """Write the lanes of `mask` side by side, and return their count. All 16 places may change."""
    if has_feature("avx512f"):  # In registers: AMD's compressing store is microcoded.
        name = "llvm.x86.avx512.mask.compress.v16f32"
        store(builder, pointer, call(builder, name, value, constant(0.0), mask))
        bits = builder.bitcast(mask, ir.IntType(LANES))
        return builder.zext(call(builder, "llvm.ctpop.i16", bits), I64)
    count, bits = I64(0), builder.zext(builder.bitcast(mask, ir.IntType(LANES)), I64)
    for lane in range(LANES):
        target = builder.gep(pointer, [count])
        builder.store(builder.extract_element(value, I32(lane)), target, align=1)
        count = builder.add(count, builder.and_(builder.lshr(bits, I64(lane)), I64(1)))
    return count


def prefetch(builder: Any, pointer: Any, level: int = 2) -> None:
    """Ask for one line in the cache of that level, or a nearer one. Any address is safe.

    The first level tracks only a few misses on Intel's CPUs and on Zen 4, where the second streams
    up to half as fast again. On Zen 5, which alone has both SSE4a and AVX-VNNI, the first streams
    faster, by up to a fifth.
    """
    level = 1 if has_feature("sse4a") and has_feature("avxvnni") else level
    args = builder.bitcast(pointer, cgutils.voidptr_t), I32(0), I32(4 - level), I32(1)
    call(builder, "llvm.prefetch.p0", *args, result=ir.VoidType())


def fold(builder: Any, value: Any, combine: Any) -> Any:
    """Reduce the lanes pairwise, in an order that is the same on every CPU."""
    while (half := value.type.count // 2) > 0:
        low = shuffle(builder, value, value, list(range(half)))
        value = combine(low, shuffle(builder, value, value, list(range(half, 2 * half))))
    return builder.extract_element(value, I32(0))


def totals(builder: Any, vectors: list[Any]) -> Any:
    """Return a vector whose lane i is the sum of `vectors[i]`, added in the order of `fold`."""
    run = LANES
    while (half := run // 2) > 0:
        low = [start + lane for start in range(0, 2 * LANES, run) for lane in range(half)]
        high = [lane + half for lane in low]
        pairs = zip(vectors[::2], [*vectors[1::2], vectors[-1]], strict=False)
        vectors = [
            builder.fadd(shuffle(builder, *pair, low), shuffle(builder, *pair, high))
            for pair in pairs
        ]
        run = half
    return vectors[0]


def run_maximum(builder: Any, pointer: Any, element: Any, count: int) -> Any:
    """Floats are compared as integers, so 16-bit ones need no widening.

    Of positive floats the largest has the highest signed bits. Of negative ones it has the lowest
    unsigned bits, and the highest unsigned bits pass those of -inf only for a NaN.
    """
    word = ir.IntType(element.bitwidth)
    kind, suffix = ir.VectorType(word, LANES), f"v{LANES}i{word.width}"
    extremes: dict[str, Any] = {}
    for index in range(count // LANES):
        bits = read(builder, builder.gep(pointer, [I64(index * LANES)]), kind)
        for name in ("smax", "umin", "umax"):
            extremes[name] = call(builder, f"llvm.{name}.{suffix}", extremes.get(name, bits), bits)
    for name, vector in extremes.items():
        extremes[name] = call(builder, f"llvm.vector.reduce.{name}.{suffix}", vector, result=word)
    signed, low, high = extremes.values()
    minus_inf = {types.float32: 0xFF800000, types.int16: 0xFF80, types.uint16: 0xFC00}[element]
    bits = builder.select(builder.icmp_signed(">=", signed, word(0)), signed, low)
    bits = builder.select(builder.icmp_unsigned(">", high, word(minus_inf)), high, bits)
    if element == types.uint16:
        return builder.fpext(builder.bitcast(bits, ir.HalfType()), F32)
    if element == types.int16:
        bits = builder.shl(builder.zext(bits, I32), I32(16))
    return builder.bitcast(bits, F32)


def exp(builder: Any, x: Any) -> Any:
    """e^x = 2^n e^r with |r| <= ln(2) / 2, for x clamped to [-87, 87]. NaN passes through."""
    x = maximum(builder, constant(-87.0), x)
    x = builder.select(builder.fcmp_ordered("<", constant(87.0), x), constant(87.0), x)
    # Adding 1.5 * 2^23 rounds to an integer and leaves it in the low bits of the mantissa.
    shifted = fma(builder, x, constant(1.4426950408889634), constant(12582912.0))
    n = builder.fsub(shifted, constant(12582912.0))
    # ln(2) in two parts, the first short enough for its product with n to be exact.
    r = fma(builder, n, constant(-0.693359375), x)
    r = fma(builder, n, constant(2.1219444005469057e-4), r)
    series = constant(1 / 5040)
    for factorial in (720, 120, 24, 6, 2, 1, 1):
        series = fma(builder, series, r, constant(1 / factorial))
    exponent = builder.add(builder.bitcast(shifted, INTS), constant(127, INTS))
    return builder.fmul(series, builder.bitcast(builder.shl(exponent, constant(23, INTS)), FLOATS))


def exp2(builder: Any, x: Any) -> Any:
    """2^x = 2^n 2^r with |r| <= 1 / 2, for x <= 0. It is 1 at 0, and NaN passes through.

    It is 0 below -80, where it would change no float32 sum and its products would be denormal.
    """
    rounder = constant(12582912.0 + 127)  # It leaves n as a float's exponent in the low bits.
    shifted = builder.fadd(x, rounder)
    r = builder.fsub(x, builder.fsub(shifted, rounder))
    series = constant(_EXP2_SERIES[0])
    for coefficient in _EXP2_SERIES[1:]:
        series = fma(builder, series, r, constant(coefficient))
    power = builder.bitcast(builder.shl(builder.bitcast(shifted, INTS), constant(23, INTS)), FLOATS)
    tiny = builder.fcmp_ordered("<", x, constant(-80.0))
    return builder.select(tiny, constant(0.0), builder.fmul(series, power))


def look_up(builder: Any, table: Any, indices: Any) -> Any:
    """table[indices] for a table of 16 floats."""
    if has_feature("avx512f"):
        return call(builder, "llvm.x86.avx512.permvar.sf.512", table, indices)
    if not has_feature("avx2"):
        result = constant(0.0)
        for lane in map(I32, range(LANES)):
            entry = builder.extract_element(table, builder.extract_element(indices, lane))
            result = builder.insert_element(result, entry, lane)
        return result
    halves = [list(range(8)), list(range(8, 16))]
    tables = [shuffle(builder, table, table, lanes) for lanes in halves]
    parts = []
    for lanes in halves:
        index = shuffle(builder, indices, indices, lanes)
        low, high = (call(builder, "llvm.x86.avx2.permps", half, index) for half in tables)
        upper = builder.icmp_signed(">", index, constant(7, index.type))
        parts.append(builder.select(upper, high, low))
    return shuffle(builder, parts[0], parts[1], list(range(LANES)))
