"""Compile the routines of a `Plan`, so that one kernel can drive every kind of product."""

from functools import cache
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from ecusum_fast.kernels.linear import cpu_tiles
from ecusum_fast.kernels.linear.cpu_rows import emit_row
from ecusum_fast.kernels.linear.plan import Plan
from ecusum_fast.kernels.support.jit import kernel
from ecusum_fast.kernels.support.vector_ir import I64

_plans: dict[str, Plan] = {}


# What `routines` gives: their addresses, and then the plan's sizes.
ROW, FIRST_TILE, TILE, FEW, EXPAND = range(5)
PANEL, TILE_ROWS, FEW_ROWS, DEPTH, TURN, ROW_BYTES, SLICE_BYTES, CHUNK = range(5, 13)


@intrinsic(prefer_literal=True)
def _emit(_: Any, name: Any, addresses: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, args: Any) -> None:
        module, plan = builder.module, _plans[name.literal_value]
        functions = (
            emit_row(module, plan),
            cpu_tiles.emit_tile(module, plan, first=True),
            cpu_tiles.emit_tile(module, plan, first=False),
            cpu_tiles.emit_few(module, plan),
            cpu_tiles.emit_expansion(module, plan),
        )
        table = context.make_array(addresses)(context, builder, args[1]).data
        for index, function in enumerate(functions):
            builder.store(builder.ptrtoint(function, I64), builder.gep(table, [I64(index)]))

    return types.void(name, addresses), generate


@kernel()
def _link(name: Any, addresses: Any) -> None:
    _emit(name, addresses)


def compile_plan(plan: Plan) -> Any:
    """The plan's name is part of the kernel's type, so each has its own entry in the cache."""
    _plans[repr(plan)] = plan
    return _link.compile((types.literal(repr(plan)), types.int64[::1]))


@cache
def routines(plan: Plan) -> np.ndarray:
    sizes = plan.panel, plan.rows, plan.few_rows, plan.depth, plan.turn, plan.row_bytes
    table = np.array([0] * 5 + [*sizes, plan.weight_bytes(plan.depth), plan.geometry.chunk])
    compile_plan(plan)(repr(plan), table)
    return table
