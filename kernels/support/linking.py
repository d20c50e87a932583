"""Compile functions that were emitted as LLVM IR, and hand their addresses to kernels."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from ecusum_fast.kernels.support.jit import kernel
from ecusum_fast.kernels.support.vector_ir import I64

Emit = Callable[[Any], Sequence[Any]]
"""It adds functions to an LLVM module, and returns them."""

_emitters: dict[str, Emit] = {}


@intrinsic(prefer_literal=True)
def _emit(_: Any, name: Any, addresses: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, args: Any) -> None:
        table = context.make_array(addresses)(context, builder, args[1]).data
        for index, function in enumerate(_emitters[name.literal_value](builder.module)):
            builder.store(builder.ptrtoint(function, I64), builder.gep(table, [I64(index)]))

    return types.void(name, addresses), generate


@kernel()
def _link(name: Any, addresses: Any) -> None:
    _emit(name, addresses)


def compile_routines(name: str, emit: Emit) -> Any:
    """The name is part of the kernel's type, so each has its own entry in the cache."""
    _emitters[name] = emit
    return _link.compile((types.literal(name), types.int64[::1]))


def link(name: str, emit: Emit, table: np.ndarray) -> np.ndarray:
    """Write the functions' addresses to the start of `table`, and return it.

    `name` must tell apart any two sets of functions that differ.
    """
    compile_routines(name, emit)(name, table)
    return table
