"""Compile the routines of an `AttentionPlan`, so that one kernel can drive every kind of cache."""

from functools import cache, partial
from typing import Any

import numpy as np

from ecusum_fast.kernels.attention.cpu_plan import AttentionPlan
from ecusum_fast.kernels.attention.cpu_rows import emit_query, emit_weights
from ecusum_fast.kernels.attention.cpu_tiles import emit_scores, emit_values
from ecusum_fast.kernels.attention.paging import PAGE
from ecusum_fast.kernels.support.linking import link

# What `routines` gives: their addresses, and then the plan's sizes. Those of the keys, the values
# and the sides are for one head of one page.
QUERY, SCORES, WEIGHTS, VALUES = range(4)
KEY_BYTES, VALUE_BYTES, SIDE_BYTES, SOFTMAX_BYTES, RECORD_BYTES = range(4, 9)
TILE_ROWS, DEPTH, PADDED = range(9, 12)


def _emit(plan: AttentionPlan, module: Any) -> list[Any]:
    return [emit(module, plan) for emit in (emit_query, emit_scores, emit_weights, emit_values)]


@cache
def routines(plan: AttentionPlan) -> np.ndarray:
    pages = [PAGE * count * plan.element_bytes for count in (plan.depth, plan.padded)]
    sizes = plan.side_bytes, plan.query, plan.record_bytes, plan.rows, plan.depth, plan.padded
    return link(repr(plan), partial(_emit, plan), np.array([0] * 4 + [*pages, *sizes]))
