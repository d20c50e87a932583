"""What threads need and Numba lacks: atomic words, locks, and calls through an address."""

import platform
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ecusum_fast.kernels.support import vector_ir as vir
from ecusum_fast.kernels.support.vector_ir import I32, I64

_WORDS = types.CPointer(types.int64)


@intrinsic
def read(_: Any, words: Any, index: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return builder.load_atomic(builder.gep(args[0], [args[1]]), "seq_cst", 8, typ=I64)

    return types.int64(_WORDS, types.intp), generate


def _update(operation: str) -> Any:
    @intrinsic
    def apply(_: Any, words: Any, index: Any, value: Any) -> Any:
        """Return the word as it was before."""

        def generate(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
            word = builder.gep(args[0], [args[1]])
            return builder.atomic_rmw(operation, word, args[2], "seq_cst")

        return types.int64(_WORDS, types.intp, types.int64), generate

    return apply


add, exchange = _update("add"), _update("xchg")


def emit_pause(builder: Any, machine: str) -> None:
    if machine in ("x86_64", "amd64"):
        vir.call(builder, "llvm.x86.sse2.pause", result=ir.VoidType())
    elif machine in ("aarch64", "arm64"):
        vir.call(builder, "llvm.aarch64.isb", I32(15), result=ir.VoidType())


@intrinsic
def pause(_: Any) -> Any:
    """One turn of a spin, which leaves the core to its other hardware thread."""

    def generate(_context: Any, builder: Any, _signature: Any, _args: Any) -> None:
        emit_pause(builder, platform.machine().lower())

    return types.void(), generate


# Python's own locks are the one way to sleep that every system has. They need no GIL.
acquire_lock = types.ExternalFunction("PyThread_acquire_lock", types.intc(types.intp, types.intc))
release_lock = types.ExternalFunction("PyThread_release_lock", types.void(types.intp))


@intrinsic
def call_address(_: Any, address: Any, arguments: Any) -> Any:
    """Call a C function that takes a tuple of words and returns nothing."""

    def generate(_context: Any, builder: Any, _signature: Any, args: Any) -> None:
        words = cgutils.unpack_tuple(builder, args[1])
        kind = ir.FunctionType(ir.VoidType(), [I64] * len(words))
        builder.call(builder.inttoptr(args[0], kind.as_pointer()), words)

    return types.void(types.int64, types.UniTuple(types.int64, len(arguments))), generate
