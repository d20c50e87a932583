"""Compile the routines of an `AttentionPlan`, so that one kernel can drive every kind of cache."""

from functools import cache, partial
from typing import Any

import numpy as np

from ecusum_fast.kernels.attention.cpu_plan import AttentionPlan
from ecusum_fast.kernels.attention.cpu_rows import emit_query, emit_weights
from ecusum_fast.kernels.attention.cpu_tiles import emit_scores, emit_values
from ecusum_fast.kernels.support.linking import link

# What `routines` gives: their addresses, and then the plan's sizes.
QUERY, SCORES, WEIGHTS, VALUES = range(4)
SLAB_BYTES, SOFTMAX_BYTES, RECORD_BYTES, TILE_ROWS, DEPTH, PADDED = range(4, 10)
KEY_TURNS, VALUE_TURNS = 10, 11


def _emit(plan: AttentionPlan, module: Any) -> list[Any]:
    return [emit(module, plan) for emit in (emit_query, emit_scores, emit_weights, emit_values)]


@cache
def routines(plan: AttentionPlan) -> np.ndarray:
    sizes = plan.slab_bytes, plan.query, plan.record_bytes, plan.rows, plan.depth, plan.padded
    return link(
        repr(plan),
        partial(_emit, plan),
        np.array([0] * 4 + [*sizes, plan.key_turns, plan.value_turns]),
    )
