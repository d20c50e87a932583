"""Compile the routines of a `Plan`, so that one kernel can drive every kind of product."""

from functools import cache, partial
from typing import Any

import numpy as np

from ecusum_fast.kernels.linear import cpu_tiles
from ecusum_fast.kernels.linear.cpu_few_rows import emit_few
from ecusum_fast.kernels.linear.cpu_rows import emit_row
from ecusum_fast.kernels.linear.plan import Plan
from ecusum_fast.kernels.support.linking import link

# What `routines` gives: their addresses, and then the plan's sizes.
ROW, FIRST_TILE, TILE, FEW, EXPAND = range(5)
PANEL, TILE_ROWS, FEW_ROWS, DEPTH, TURN, ROW_BYTES, SLICE_BYTES, CHUNK = range(5, 13)


def _emit(plan: Plan, module: Any) -> list[Any]:
    return [
        emit_row(module, plan),
        cpu_tiles.emit_tile(module, plan, first=True),
        cpu_tiles.emit_tile(module, plan, first=False),
        emit_few(module, plan),
        cpu_tiles.emit_expansion(module, plan),
    ]


@cache
def routines(plan: Plan) -> np.ndarray:
    sizes = plan.panel, plan.rows, plan.few_rows, plan.depth, plan.turn, plan.row_bytes
    table = np.array([0] * 5 + [*sizes, plan.weight_bytes(plan.depth), plan.geometry.chunk])
    return link(repr(plan), partial(_emit, plan), table)
