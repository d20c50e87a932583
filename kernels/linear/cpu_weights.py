"""LLVM IR that reads a panel's weights from their storage into registers."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from llvmlite import ir
from numba import types

from ecusum_fast.kernels.linear.packed import UNIT, Coding
from ecusum_fast.kernels.linear.plan import BY_INPUT, Plan
from ecusum_fast.kernels.support import dots
from ecusum_fast.kernels.support import vector_ir as vir
from ecusum_fast.kernels.support.emitting import BYTES, PAIRS, Emitter, by_register, pinned
from ecusum_fast.kernels.support.vector_ir import FLOATS, INTS, LANES, LINE, constant

ELEMENTS = {torch.float32: types.float32, torch.bfloat16: types.int16, torch.float16: types.uint16}
Columns = list[Any]
"""One value for each output of a panel, in vectors."""


def dense_floats(e: Emitter, plan: Plan, pair: Any, second: int) -> Columns:
    """One of a pair of inputs. BF16 ones are interleaved, so widening takes one step."""
    b, size = e.builder, plan.stored.itemsize
    if plan.stored != torch.bfloat16:
        starts = ((second * plan.panel + lane) * size for lane in range(0, plan.panel, LANES))
        return [vir.load(b, e.at(pair, start), ELEMENTS[plan.stored]) for start in starts]
    operation, operand = (b.and_, -65536) if second else (b.shl, 16)
    words = e.vectors(pair, INTS, plan.vectors)
    return [b.bitcast(operation(word, constant(operand, INTS)), FLOATS) for word in words]


def _unpack(b: Any, first: Any, second: Any) -> list[Any]:
    """x86's low and high interleaving within each 16 bytes, as elements of twice the width."""
    count, width = first.type.count, first.type.element.width
    run, results = 128 // width, []
    for half in (0, run // 2):
        picks = [base + half + i for base in range(0, count, run) for i in range(run // 2)]
        mixed = vir.shuffle(b, first, second, [p + side * count for p in picks for side in (0, 1)])
        results.append(b.bitcast(mixed, ir.VectorType(ir.IntType(2 * width), count // 2)))
    return results


def _shuffled_bytes(b: Any, word: Any, shift: int, table: np.ndarray) -> list[Any]:
    """Look up each byte of the values of a word's four codes at `shift`, for 32 codes at once."""
    word = b.bitcast(word, PAIRS)
    codes = b.bitcast(b.and_(b.lshr(word, constant(shift, PAIRS)), constant(0x0F0F, PAIRS)), BYTES)
    return [
        by_register(b, "llvm.x86.avx2.pshuf.b", 2, BYTES, ir.Constant(BYTES, entries * 4), codes)
        for entries in table.view(np.int8).reshape(16, -1).T.tolist()
    ]


def _shuffled_floats(b: Any, word: Any, shift: int, plan: Plan, coding: Coding) -> list[Any]:
    """Return the values of a word's four codes, on AVX2, which permutes only eight floats."""
    if (stored := plan.byte_order or BY_INPUT) != BY_INPUT:
        lanes = [start + stored.index(byte) for start in range(0, LINE, 16) for byte in BY_INPUT]
        word = vir.shuffle(b, b.bitcast(word, BYTES), b.bitcast(word, BYTES), lanes)
    planes = _shuffled_bytes(b, word, shift, np.array(coding.table, "<f4"))
    halves = zip(_unpack(b, *planes[:2]), _unpack(b, *planes[2:]), strict=True)
    return [b.bitcast(value, FLOATS) for pair in halves for value in _unpack(b, *pair)]


def _looked_up_pairs(b: Any, word: Any, shift: int, plan: Plan, coding: Coding) -> list[Any]:
    """Return the integer values of a word's codes (0, 2), and of (1, 3)."""
    if plan.byte_order:
        return _unpack(b, *_shuffled_bytes(b, word, shift, np.array(coding.integer_table, "<i2")))
    # The permutation reads a fifth bit, which a second copy of the table makes harmless.
    table, word = ir.Constant(PAIRS, coding.integer_table * 2), b.bitcast(word, PAIRS)
    indices = (b.lshr(word, constant(start, PAIRS)) for start in (shift, shift + 8))
    return [vir.call(b, "llvm.x86.avx512.permvar.hi.512", table, index) for index in indices]


class Block:
    """One block of a panel of packed weights. Units and groups are counted within it."""

    def __init__(self, e: Emitter, plan: Plan, coding: Coding, start: Any) -> None:
        self._e, self._b, self._plan, self.coding, self._start = e, e.builder, plan, coding, start
        self.units, self.group = coding.block // UNIT, coding.group or coding.block
        self.scales = self._floats("scales")
        self._offsets = self._floats("offsets") if coding.offsets else None
        fixed = [constant(coding.zero or 0, INTS)] * plan.vectors
        self.zeros = self._small("zeros", 0) if coding.zero is None else fixed

    def _part(self, name: str, item: Any, size: int, further: int = 0) -> Any:
        e, size = self._e, size * self._plan.panel
        return e.at(self._start, self._plan.record[name] + further * size, (item, size))

    def _floats(self, name: str) -> Columns:
        plan, first = self._plan, self._part(name, 0, 0)
        starts = (lane * plan.stored.itemsize for lane in range(0, plan.panel, LANES))
        return [vir.load(self._b, self._e.at(first, at), ELEMENTS[plan.stored]) for at in starts]

    def _small(self, name: str, item: Any) -> Columns:
        kind = ir.VectorType(ir.IntType(8), LANES)
        raw = self._e.vectors(self._part(name, item, 1), kind, self._plan.vectors)
        return [(self._b.zext if name == "zeros" else self._b.sext)(value, INTS) for value in raw]

    def _times(self, floats: Columns, name: str, group: Any) -> Columns:
        if not self.coding.group:
            return floats
        if self.coding.e4m3_factors:
            shrunk = self._e4m3(self._part(name, group, 1))
            factors = (self._b.fmul(factor, constant(256.0)) for factor in shrunk)
            return list(map(self._b.fmul, floats, factors))
        both = zip(floats, self._small(name, group), strict=True)
        return [self._b.fmul(large, self._b.sitofp(small, FLOATS)) for large, small in both]

    def factors(self, group: Any) -> Columns:
        return self._small("factors", group)

    def addends(self, group: Any) -> Columns | None:
        """What each of the group's weights has added to it."""
        return self._offsets and self._times(
            list(map(self._b.fneg, self._offsets)), "minima", group
        )

    def groups_of(self, unit: Any) -> Iterator[tuple[Any, range]]:
        """Each group that the unit has a share of, with its quads: runs of four inputs."""
        count = max(1, UNIT // self.group)
        for index in range(count):
            group = self._e.offset(index, (unit, count)) if self.coding.group else 0
            yield group, range(index * 8 // count, (index + 1) * 8 // count)

    def _words(self, name: str, bits: int, unit: Any, quad: int) -> tuple[Columns, int]:
        """The words that hold a quad's share of a plane, and its place in each of their bytes."""
        word, shift = divmod(quad * bits, 8)
        first = self._part(name, self._e.offset(0, (unit, bits)), 4, word)
        return self._e.vectors(first, INTS, self._plan.vectors), shift

    def _codes(self, unit: Any, quad: int, kind: Any) -> list[Columns]:
        """A quad's codes in the lanes of `kind`: inputs 0 to 3, or the pairs (0, 2) and (1, 3)."""
        b, (low, high) = self._b, self.coding.planes
        words, shift = self._words("low", low, unit, quad)
        if high:  # Joining the planes in bytes takes a quarter of the steps.
            tops, place = self._words("high", high, unit, quad)
            both = zip(words, tops, strict=True)
            words = [
                b.or_(self._moved(word, shift, 0, low), self._moved(top, place, low, high))
                for word, top in both
            ]
            words, shift, low = [pinned(b, word) for word in words], 0, 8
        mask, lanes = constant(2**low - 1, kind), [b.bitcast(word, kind) for word in words]
        starts = range(shift, kind.element.width, 8)
        return [[b.and_(b.lshr(x, constant(at, kind)), mask) for x in lanes] for at in starts]

    def _moved(self, word: Any, source: int, target: int, bits: int) -> Any:
        b, distance = self._b, constant(abs(source - target), INTS)
        word = b.lshr(word, distance) if source >= target else b.shl(word, distance)
        return b.and_(word, constant(((2**bits - 1) << target) * 0x01010101, INTS))

    def pairs(self, unit: Any, quad: int) -> list[Columns]:
        """The values of a quad's inputs (0, 2), and of (1, 3), as 16-bit integers."""
        if not self.coding.table:
            return self._codes(unit, quad, PAIRS)
        return self._from_table(_looked_up_pairs, unit, quad)

    def _from_table(self, look_up: Callable[..., list], unit: Any, quad: int) -> list[Columns]:
        words, shift = self._words("low", 4, unit, quad)
        values = (look_up(self._b, word, shift, self._plan, self.coding) for word in words)
        return list(map(list, zip(*values, strict=True)))

    def _e4m3(self, first: Any) -> Columns:
        """Load FP8 as an FP16's sign, lowest exponent bits and first digits: 2^-8 as large."""
        b, kind = self._b, ir.VectorType(ir.IntType(16), LANES)
        raw = self._e.vectors(first, ir.VectorType(ir.IntType(8), LANES), self._plan.vectors)
        bits = (b.shl(b.sext(codes, kind), constant(7, kind)) for codes in raw)
        return [vir.widen(b, b.and_(x, constant(~0x4000, kind)), types.uint16) for x in bits]

    def _values(self, unit: Any, quad: int) -> list[Columns]:
        b, table = self._b, self.coding.table
        if self.coding.e4m3:
            start = self._e.offset(0, (unit, UNIT))
            return [self._e4m3(self._part("low", start, 1, 4 * quad + i)) for i in range(4)]
        if self._plan.byte_order:
            return self._from_table(_shuffled_floats, unit, quad)
        inputs = self._codes(unit, quad, INTS)
        if table:
            entries = ir.Constant(FLOATS, list(table))
            return [[vir.look_up(b, entries, x) for x in codes] for codes in inputs]
        return [[b.sitofp(x, FLOATS) for x in map(b.sub, codes, self.zeros)] for codes in inputs]

    def floats(self, unit: Any) -> Iterator[tuple[int, Columns]]:
        """Each input of a unit, with its weights."""
        b = self._b
        for group, quads in self.groups_of(unit):
            scales, addends = self._times(self.scales, "factors", group), self.addends(group)
            if self.coding.e4m3:
                scales = [b.fmul(scale, constant(256.0)) for scale in scales]
            for quad in quads:
                for index, values in enumerate(self._values(unit, quad), start=4 * quad):
                    if addends:
                        terms = zip(values, scales, addends, strict=True)
                        yield index, [vir.fma(b, *term) for term in terms]
                    else:
                        yield index, list(map(b.fmul, values, scales))

    def bf16_pairs(self, unit: Any) -> Iterator[tuple[int, Columns]]:
        """Each pair of a unit's inputs, with the weights that an expansion to BF16 would hold."""
        inputs, emulated = self.floats(unit), self._plan.arithmetic == "bf16 emulated"
        for (index, low), (_, high) in zip(inputs, inputs, strict=True):
            both = zip(low, high, strict=True)
            yield index // 2, [dots.as_bf16_pairs(self._b, *pair, emulated) for pair in both]
