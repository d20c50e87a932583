"""y_t = silu(bias + sum over j of w_j x_(t - width + 1 + j)), in Numba."""

from typing import Any

import numpy as np

from ecusum_fast.kernels.convolution.inputs import Filter
from ecusum_fast.kernels.support import simd
from ecusum_fast.kernels.support.host import like, strided, team
from ecusum_fast.kernels.support.jit import helper, kernel
from ecusum_fast.kernels.support.rows import copy, times_sigmoid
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
from ecusum_fast.kernels.support.tasks import run_tasks
from ecusum_fast.kernels.support.vector_ir import LANES

BLOCK = 1024  # channels in a task
_NO_BIAS = np.empty(0, np.float32)


@helper
def _input(sources: Any, run: Any, index: int, low: int, zeros: Any) -> Any:
    """Where a run's input lies, from channel `low` on. Earlier ones count back from -1."""
    (x, stride), states, log, width = sources
    if index >= 0:
        return simd.at(x, (run[FIRST] + index) * stride + low)
    logged, row = index + run[REPLAYED], log.shape[1]
    if logged >= 0:
        return simd.at(log, (run[READ] + logged) * row + low)
    if run[SOURCE] < 0:
        return zeros
    return simd.at(states, run[SOURCE] * states.shape[1] + (width - 1 + logged) * row + low)


@helper
def _convolve(arguments: Any, task: int, _thread: int) -> None:
    sources, weight, bias, silu, runs, out = arguments
    (_, states, log, width), channels = sources, out.shape[1]
    blocks = (channels + BLOCK - 1) // BLOCK
    run, low = runs[task // blocks], task % blocks * BLOCK
    count, size = min(BLOCK, channels - low), np.int64(run[SIZE])
    if not size:
        return
    zeros, sums = simd.stack(BLOCK), simd.stack(BLOCK)
    for column in range(0, count, LANES):
        simd.store(zeros, column, simd.splat(0.0))
    for token in range(size + run[DRAFTED]):
        copy(simd.at(bias, low) if len(bias) else zeros, count, sums)
        for tap in range(width):
            source = _input(sources, run, token + tap + 1 - width, low, zeros)
            factors = simd.at(weight, tap * channels + low)
            for column in range(0, count, LANES):
                factor = simd.load_first(factors, column, count - column, 0.0)
                value = simd.load_first(source, column, count - column, 0.0)
                total = simd.load_first(sums, column, count - column, 0.0)
                simd.store(sums, column, simd.fma(factor, value, total))
        target = simd.at(out, (run[FIRST] + token) * channels + low)
        for column in range(0, count, LANES):
            total = simd.load(sums, column)
            total = times_sigmoid(total, total) if silu else total
            simd.store_first(simd.at(target, column), 1, count - column, total)
        if token >= size:
            row = simd.at(log, (run[WRITTEN] + token - size) * log.shape[1] + low)
            copy(_input(sources, run, token, low, zeros), count, row)
    # Oldest first, since the state may move up in place.
    for tap in range(width - 1):
        row = simd.at(states, run[TARGET] * states.shape[1] + tap * log.shape[1] + low)
        copy(_input(sources, run, size + tap + 1 - width, low, zeros), count, row)


@kernel()
def _convolution(x: Any, taps: Any, states: Any, log: Any, runs: Any, out: Any, crew: Any) -> None:
    weight, bias, silu = taps
    job = (x, states, log, len(weight)), weight, bias, silu, runs, out
    run_tasks(crew, len(runs) * ((out.shape[1] + BLOCK - 1) // BLOCK), _convolve, job)


def convolution(x: Any, taps: Filter, memory: Memory, runs: Runs) -> Any:
    """See `reference.convolution`. Everything is float32."""
    out = np.empty(x.shape, np.float32)
    weights = taps.weight.numpy(), _NO_BIAS if taps.bias is None else taps.bias.numpy(), taps.silu
    carried = memory.states.numpy(), memory.log.numpy(), runs.table.numpy()
    _convolution(strided(x), weights, *carried, out, team())
    return like(x, out)
