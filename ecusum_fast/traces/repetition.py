"""Consecutive repetition: the longest run of back-to-back copies of a block, in O(n log n)."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ecusum_fast.kernels.support.jit import helper, kernel


@helper
def _prefix_matches(text: Any, count: int, z: Any) -> None:
    """The Z-function: z[i] is the length of the common prefix of text[i:count] and text."""
    left = right = 0
    for i in range(1, count):
        length = min(right - i, z[i - left]) if i < right else 0
        while i + length < count and text[length] == text[i + length]:
            length += 1
        z[i] = length
        if i + length > right:
            left, right = i, i + length


@helper
def _longest_across(tokens: Any, middle: int, scratch: Any) -> int:
    """Return the longest repeat that touches `middle` and has a whole copy before it."""
    text, backward, forward = scratch[0], scratch[1], scratch[2]
    size, tail = len(tokens), len(tokens) - middle
    for i in range(middle):
        text[i] = tokens[middle - 1 - i]
    _prefix_matches(text, middle, backward)
    backward[middle] = 0
    for i in range(tail + size):
        text[i] = tokens[middle + i] if i < tail else tokens[i - tail]
    _prefix_matches(text, tail + size, forward)
    best = 0
    for period in range(1, middle + 1):
        matched = backward[period] + min(forward[tail + middle - period], tail)
        if matched >= period:
            best = max(best, (matched // period + 1) * period)
    return best


@kernel()
def _longest_repeat(tokens: Any) -> int:
    """Main and Lorentz's method: every repeat crosses the middle of exactly one merged block."""
    count, mirrored = len(tokens), tokens[::-1].copy()
    scratch = np.empty((3, 2 * count + 1), np.int64)
    best, half = 0, 1
    while half < count:
        for low in range(0, count - half, 2 * half):
            high = min(low + 2 * half, count)
            best = max(best, _longest_across(tokens[low:high], half, scratch))
            mirror = mirrored[count - high : count - low]
            best = max(best, _longest_across(mirror, high - low - half, scratch))
        half *= 2
    return best


def consecutive_repetition(token_ids: ArrayLike) -> float:
    """Return the share of the trace in its longest stretch of two or more copies of a block."""
    tokens = np.array(token_ids, np.int64)
    return _longest_repeat(tokens) / len(tokens) if len(tokens) else 0.0
