"""S = decay S + u k^T and y = S q, in Numba. A task takes one head through one run.

Here a head's state is strips of LANES values by the key's elements, so that both sums over the key
are sums of vectors. A token's result is the same, bit for bit, however its run is cut or drafted.
"""

import math
from typing import Any

import numpy as np

from ecusum_fast.kernels.recurrence.inputs import NORM_EPS, Rule, Tokens
from ecusum_fast.kernels.support import simd
from ecusum_fast.kernels.support.host import like, strided, team
from ecusum_fast.kernels.support.jit import helper, kernel
from ecusum_fast.kernels.support.rows import copy
from ecusum_fast.kernels.support.runs import (
    DRAFTED,
    FIRST,
    READ,
    REPLAYED,
    SIZE,
    SOURCE,
    TARGET,
    WRITTEN,
    Memory,
    Runs,
)
from ecusum_fast.kernels.support.tasks import run_tasks, team_size
from ecusum_fast.kernels.support.vector_ir import LANES

FORGOTTEN = -40.0  # A smaller log of the decay would only make slow denormals of the state.


@helper
def _dot(left: Any, right: Any, count: int) -> Any:
    total = simd.splat(0.0)
    for offset in range(0, count, LANES):
        factor = simd.load_first(left, offset, count - offset, 0.0)
        total = simd.fma(factor, simd.load_first(right, offset, count - offset, 0.0), total)
    return simd.total(total)


@helper
def _to_length(x: Any, count: int, length: float, out: Any) -> Any:
    factor = length / math.sqrt(_dot(x, x, count) + NORM_EPS)
    for offset in range(0, count, LANES):
        simd.store(out, offset, simd.load_first(x, offset, count - offset, 0.0) * factor)
    return out


@helper
def _recall(strip: Any, key: Any, query: Any, count: int) -> Any:
    """S k and S q of one strip. Two sums of each hide the latency of their additions."""
    k0 = k1 = q0 = q1 = simd.splat(0.0)
    for row in range(0, count - 1, 2):
        even, odd = simd.load(strip, row * LANES), simd.load(strip, (row + 1) * LANES)
        k0, q0 = simd.fma(even, key[row], k0), simd.fma(even, query[row], q0)
        k1, q1 = simd.fma(odd, key[row + 1], k1), simd.fma(odd, query[row + 1], q1)
    if count % 2:
        last = simd.load(strip, (count - 1) * LANES)
        k0, q0 = simd.fma(last, key[count - 1], k0), simd.fma(last, query[count - 1], q0)
    return k0 + k1, q0 + q1


@helper
def _update(strip: Any, decay: Any, update: Any, key: Any, count: int, target: Any) -> None:
    """It also fetches the next strip, which a decode step reads from main memory."""
    for row in range(count):
        simd.prefetch(strip, (count + row) * LANES, (count + row + 1) * LANES)
        decayed = simd.load(strip, row * LANES) * decay
        simd.store(target, row * LANES, simd.fma(update, key[row], decayed))


@helper
def _element(rows: Any, token: int, column: int) -> Any:
    return simd.at(rows[0], token * rows[1] + column)


@helper
def _scan(arguments: Any, task: int, thread: int) -> None:
    tokens, sizes, weights, (states, log, runs), out, scratch = arguments
    queries, keys, values, steps, strengths = tokens
    (key_heads, heads, key_dim, value_dim, delta), (rate, bias, skip, low, high) = sizes, weights
    run, head = runs[task // heads], task % heads
    if not run[SIZE]:
        return
    group, area = heads // key_heads, states.shape[1] // heads
    at_key, at_value = head // group * key_dim, head * value_dim
    at_update, at_decay = key_heads * key_dim + at_value, key_heads * key_dim + out.shape[1] + head
    spare = simd.aligned(scratch[thread])  # the state of a draft, and then a key and a query
    target = simd.at(states, run[TARGET] * states.shape[1] + head * area)
    state = simd.at(states, run[SOURCE] * states.shape[1] + head * area)
    if run[SOURCE] < 0:
        state = target
        for offset in range(0, area, LANES):
            simd.store(state, offset, simd.splat(0.0))

    for row in range(run[READ], run[READ] + run[REPLAYED]):
        entry = simd.at(log, row * log.shape[1])
        for column in range(0, value_dim, LANES):
            update = simd.load_first(entry, at_update + column, value_dim - column, 0.0)
            strip, onto = simd.at(state, column * key_dim), simd.at(target, column * key_dim)
            _update(strip, entry[at_decay], update, simd.at(entry, at_key), key_dim, onto)
        state = target

    for offset in range(run[SIZE] + run[DRAFTED]):
        token, drafted = run[FIRST] + offset, offset >= run[SIZE]
        key, query = _element(keys, token, at_key), _element(queries, token, at_key)
        step = float(_element(steps, token, head)[0]) + float(bias[head])
        step = min(max(step if step > 20 else math.log1p(math.exp(step)), low), high)
        decay = np.float32(0.0 if rate[head] * step < FORGOTTEN else math.exp(rate[head] * step))
        strength = step
        if delta:
            key = _to_length(key, key_dim, 1.0, simd.at(spare, area))
            query = _to_length(query, key_dim, key_dim**-0.5, simd.at(key, key_dim + LANES))
            strength = 1 / (1 + math.exp(-float(_element(strengths, token, head)[0])))
        overlap, result = _dot(key, query, key_dim), spare if drafted else target
        entry = simd.at(log, (run[WRITTEN] + offset - run[SIZE]) * log.shape[1])
        for column in range(0, value_dim, LANES):
            strip, left = simd.at(state, column * key_dim), value_dim - column
            recalled, read = _recall(strip, key, query, key_dim)
            value = simd.load_first(_element(values, token, at_value), column, left, 0.0)
            update = (value - recalled * decay if delta else value) * strength
            y = simd.fma(update, overlap, read * decay)
            y = y if delta else simd.fma(value, skip[head], y)
            simd.store_first(simd.at(out, token * out.shape[1] + at_value + column), 1, left, y)
            _update(strip, decay, update, key, key_dim, simd.at(result, column * key_dim))
            if drafted:
                simd.store_first(simd.at(entry, at_update + column), 1, left, update)
        state = result
        if drafted:
            entry[at_decay] = decay
            copy(key, key_dim if head % group == 0 else 0, simd.at(entry, at_key))


@kernel()
def _recurrence(tokens: Any, sizes: Any, weights: Any, carried: Any, out: Any, crew: Any) -> None:
    (states, _, runs), heads, key_dim = carried, sizes[1], sizes[2]
    room = states.shape[1] // heads + 2 * key_dim + 3 * LANES
    scratch = np.empty((team_size(crew), room), np.float32)
    run_tasks(crew, len(runs) * heads, _scan, (tokens, sizes, weights, carried, out, scratch))


def recurrence(tokens: Tokens, rule: Rule, memory: Memory, runs: Runs) -> Any:
    """See `reference.recurrence`. Everything is float32."""
    h, out = rule.sizes, np.empty(tokens.value.shape, np.float32)
    given = tuple(strided(tokens.step if x is None else x) for x in tokens)
    sizes = h.key_heads, h.value_heads, h.key_dim, h.value_dim, h.delta
    vectors = rule.rate, rule.bias, rule.bias if rule.skip is None else rule.skip
    weights = *(vector.numpy() for vector in vectors), *map(float, rule.limits)
    carried = memory.states.numpy(), memory.log.numpy(), runs.table.numpy()
    _recurrence(given, sizes, weights, carried, out, team())
    return like(tokens.value, out)
