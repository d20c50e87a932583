"""Whole functions in LLVM IR, on words and byte addresses, which kernels call through pointers."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from llvmlite import ir
from numba.core import cgutils

from ecusum_fast.kernels.support import vector_ir as vir
from ecusum_fast.kernels.support.vector_ir import I64, LANES, LINE

BYTES, PAIRS = ir.VectorType(ir.IntType(8), LINE), ir.VectorType(ir.IntType(16), 2 * LANES)


def word(value: Any) -> Any:
    return I64(value) if isinstance(value, int) else value


def _pieces(builder: Any, value: Any, count: int) -> list[Any]:
    size = value.type.count // count
    lanes = (list(range(first, first + size)) for first in range(0, count * size, size))
    return [vir.shuffle(builder, value, value, piece) for piece in lanes]


def _joined(builder: Any, parts: list[Any]) -> Any:
    return vir.shuffle(builder, parts[0], parts[-1], list(range(len(parts) * parts[0].type.count)))


def by_register(builder: Any, name: str, count: int, result: Any, *values: Any) -> Any:
    """An x86 instruction on vectors that fill `count` registers: one or two."""
    kind = ir.VectorType(result.element, result.count // count)
    operands = zip(*(_pieces(builder, value, count) for value in values), strict=True)
    return _joined(builder, [vir.call(builder, name, *each, result=kind) for each in operands])


def pinned(builder: Any, value: Any) -> Any:
    """The same vector, computed at this very point.

    LLVM is free to reorder steps and to regroup integer ones, and would do so until they spill.
    """
    if not vir.has_feature("avx2"):
        return value
    parts = _pieces(builder, value, 1 if vir.has_feature("avx512f") else 2)
    kind = ir.FunctionType(parts[0].type, [parts[0].type])
    return _joined(builder, [builder.asm(kind, "", "=v,0", [part], True) for part in parts])


class Emitter:
    """A new function of that many words, which returns nothing."""

    def __init__(self, module: Any, name: str, words: int) -> None:
        kind = ir.FunctionType(ir.VoidType(), [I64] * words)
        self.function = ir.Function(module, kind, module.get_unique_name(name))
        self.function.linkage = "internal"
        self.builder = ir.IRBuilder(self.function.append_basic_block())
        self.words = self.function.args

    def finish(self) -> Any:
        self.builder.ret_void()
        return self.function

    def pointer(self, address: Any) -> Any:
        return self.builder.inttoptr(address, cgutils.voidptr_t)

    def offset(self, fixed: Any, *steps: tuple[Any, Any]) -> Any:
        """`fixed`, and the product of each pair."""
        total = word(fixed)
        for count, size in steps:
            total = self.builder.add(self.builder.mul(word(count), word(size)), total)
        return total

    def at(self, pointer: Any, fixed: int, *steps: tuple[Any, Any]) -> Any:
        return self.builder.gep(self.builder.gep(pointer, [self.offset(0, *steps)]), [I64(fixed)])

    def vectors(self, pointer: Any, kind: Any, count: int) -> list[Any]:
        size = kind.count * getattr(kind.element, "width", 32) // 8
        return [vir.read(self.builder, self.at(pointer, i * size), kind) for i in range(count)]

    def store(self, pointer: Any, vectors: list[Any]) -> None:
        """Each fills a line."""
        for index, vector in enumerate(vectors):
            vir.store(self.builder, self.at(pointer, index * LINE), vector)

    def splat(self, pointer: Any, kind: Any) -> Any:
        return vir.splat(self.builder, vir.read(self.builder, pointer, kind))

    def prefetch(self, pointer: Any, size: int, level: int = 2) -> None:
        for start in range(0, size, LINE):
            vir.prefetch(self.builder, self.at(pointer, start), level)

    @contextmanager
    def loop(self, count: Any) -> Iterator[Any]:
        with vir.loop(self.builder, word(count)) as index:
            yield index
