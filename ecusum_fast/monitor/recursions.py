"""Whole-trace loops over the CPU decode step's own monitor functions."""

from typing import Any

import numpy as np

from ecusum_fast.kernels.decode_step import cpu_monitor as monitor
from ecusum_fast.kernels.support.jit import kernel


@kernel()
def score_tokens(
    tokens: Any, entropy: Any, forced: Any, windows: Any, constants: Any
) -> tuple[Any, Any, Any]:
    """Return each token's u, r and a. `entropy` may be empty, and then u is 0."""
    ngram, window, spike_window, warmup = windows
    sigmas, floor, w_rep, w_ent = constants
    scratch = np.empty((monitor.SCRATCH_ROWS, len(tokens) + monitor.BUCKETS), np.int32)
    monitor.count_covered(tokens, ngram, window, scratch)
    u, r, a = np.zeros((3, len(tokens)), np.float32)
    for t in range(len(tokens)):
        if not forced[t]:
            if len(entropy):
                before = entropy[max(0, t - spike_window) : t]
                u[t] = monitor.entropy_spike(entropy[t], before, warmup, sigmas, floor)
            r[t] = scratch[0, t] / window
            a[t] = monitor.alarm_score(r[t], u[t], w_rep, w_ent)
    return u, r, a


@kernel()
def accumulate(a: Any, forced: Any, resets: Any, mu0: Any, lambda_: Any) -> tuple[Any, Any]:
    """The CUSUM and log E. `resets` is sorted, and `mu0` has a value for each token."""
    cusum, log_e = np.empty((2, len(a)), np.float32)
    level, total, pending = np.float32(0), np.float32(0), 0
    for t in range(len(a)):
        while pending < len(resets) and resets[pending] <= t:
            level, pending = np.float32(0), pending + 1
        if not forced[t]:
            x = monitor.evidence(a[t], mu0[t], lambda_)
            level, total = max(np.float32(0), level + x), total + x
        cusum[t], log_e[t] = level, total
    return cusum, log_e


@kernel()
def score_last_tokens(
    tokens: Any, entropy: Any, rows: Any, windows: Any, constants: Any, sums: Any
) -> None:
    """Write u, r, a, the CUSUM and log E of the last `len(rows)` tokens into `rows[:, 2:]`.

    `sums` holds mu0 and lambda, and then the CUSUM and log E before those tokens.
    """
    first = len(tokens) - len(rows)
    is_context = np.arange(len(tokens)) < first
    u, r, a = score_tokens(tokens, entropy, is_context, windows, constants)
    mu0, lambda_, level, total = sums
    for row in range(len(rows)):
        t = first + row
        x = monitor.evidence(a[t], mu0, lambda_)
        level, total = max(np.float32(0), level + x), total + x
        rows[row, 2], rows[row, 3], rows[row, 4] = u[t], r[t], a[t]
        rows[row, 5], rows[row, 6] = level, total
