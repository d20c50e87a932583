"""The alarm score and the detectors' update in Numba, for the live step and for replay."""

from typing import Any

import numpy as np

from ecusum_fast.kernels.support.jit import helper

SCRATCH_ROWS, BUCKETS = 6, 128


@helper
def same_tokens(tokens: Any, first: int, second: int, count: int) -> bool:
    offset = 0
    while offset < count and tokens[first + offset] == tokens[second + offset]:
        offset += 1
    return offset == count


@helper
def _cover(depth: Any, start: int, n: int, change: int) -> int:
    """Add or remove the n-gram at `start`; return the change in the number of covered tokens."""
    difference = 0
    for position in range(start, start + n):
        difference -= depth[position] > 0
        depth[position] += change
        difference += depth[position] > 0
    return difference


@helper
def count_covered(tokens: Any, n: int, window: int, scratch: Any) -> int:
    """How many of the last `window` tokens lie in an n-gram that is repeated among them.

    Equal n-grams are chained, and the count is updated as they enter and leave the window.
    `scratch` is int32 [SCRATCH_ROWS, at least len(tokens) and BUCKETS]; its first row receives the
    count for every prefix.
    """
    count = len(tokens)
    result, successor, repeated, depth = scratch[0], scratch[1], scratch[2], scratch[3]
    # Only n-grams whose first tokens share a bucket are compared, the latest first.
    earlier, latest = scratch[4], scratch[5]
    for bucket in range(BUCKETS):
        latest[bucket] = -1
    covered = 0
    for end in range(count):
        successor[end], repeated[end], depth[end] = -1, 0, 0
        leaving = end - window
        if leaving >= 0 and repeated[leaving]:
            covered += _cover(depth, leaving, n, -1)
            twin = successor[leaving]
            if successor[twin] < 0:
                repeated[twin] = 0
                covered += _cover(depth, twin, n, -1)
        entering = end - n + 1
        twin = -1
        if entering >= 0:
            bucket = tokens[entering] % BUCKETS
            twin = earlier[entering] = latest[bucket]
            latest[bucket] = entering
        while twin > max(leaving, -1):
            if same_tokens(tokens, twin, entering, n):
                successor[twin] = entering
                for start in (twin, entering):
                    if not repeated[start]:
                        repeated[start] = 1
                        covered += _cover(depth, start, n, 1)
                break
            twin = earlier[twin]
        result[end] = covered
    return covered


@helper
def entropy_spike(entropy: Any, before: Any, warmup: int, sigmas: Any, floor: Any) -> Any:
    """u = clip((H - mean) / (sigmas * max(deviation, floor)), 0, 1) over the entropies before."""
    if len(before) < warmup:
        return np.float32(0)
    total, squares = 0.0, 0.0
    for index in range(len(before)):
        value = np.float64(before[index])
        total += value
        squares += value * value
    mean = total / len(before)
    deviation = np.sqrt(max(squares / len(before) - mean * mean, 0.0))
    return np.float32(min(max((entropy - mean) / (sigmas * max(deviation, floor)), 0.0), 1.0))


@helper
def alarm_score(r: Any, u: Any, w_rep: Any, w_ent: Any) -> Any:
    return min(np.float32(1), w_rep * r + w_ent * u)


@helper
def evidence(a: Any, mu0: Any, lambda_: Any) -> Any:
    """x = ln(1 + lambda (a - mu0)), which both the CUSUM and log E add up."""
    return np.float32(np.log1p(np.float64(lambda_ * (a - mu0))))
