"""The compiled part of `redundancy`, for one sequence or for a whole batch in one call.

The guard runs it at every step, where a call for each sequence would cost several times what its
tokens do. Each has arrays of its own, and describes them in a handle: their sizes and addresses.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numba import carray, njit

from ecusum_fast.kernels.decode_step.cpu_monitor import same_tokens
from ecusum_fast.kernels.support import simd
from ecusum_fast.kernels.support.jit import helper, kernel

# What the index keeps for each token and n-gram length.
_SLOT, _DISPLACED, TIMES = range(3)
# The words of a handle: the tokens that stand and those that have a value, three sizes, the
# addresses of the arrays, and a float.
_LENGTH, _KNOWN, _SIZE, _RESET_COUNT, _SLOTS, _TOKENS, _FORCED, _RESETS, _VALUES = range(9)
_SETTINGS, _TABLES, _HISTORY, _SUMS, _INDEXED, _THRESHOLD, HANDLE_WORDS = range(9, 16)
_WEIGHTS = np.random.default_rng(0).integers(2**32, size=64, dtype=np.uint64)


@helper
def _home(tokens: Any, t: int, n: int, mask: int) -> Any:
    """Return where the search for the n-gram ending at `t` begins. No step waits for a product."""
    code, gram = np.uint64(0), simd.at(tokens, t + 1 - n)
    for place in range(n):
        code += np.uint64(np.uint32(gram[place])) * _WEIGHTS[place & 63]
    return np.int64((code * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(32)) & mask


@helper
def _enter(tokens: Any, t: int, n: int, table: Any, history: Any) -> int:
    """Index the n-gram that ends at `t`, and return how many times it now stands.

    `table` is an open hash table of the length at which each n-gram last ended, or 0. Entries leave
    in the reverse order of their coming, so putting back what one displaced undoes it exactly.
    """
    if t + 1 < n:
        history[t, _SLOT], history[t, TIMES] = -1, 0
        return 0
    mask = len(table) - 1
    slot = _home(tokens, t, n, mask)
    while table[slot] and not same_tokens(tokens, table[slot] - n, t + 1 - n, n):
        slot = (slot + 1) & mask
    earlier, table[slot] = table[slot], t + 1
    history[t, _SLOT], history[t, _DISPLACED] = slot, earlier
    history[t, TIMES] = history[earlier - 1, TIMES] + 1 if earlier else 1
    return history[t, TIMES]


@kernel()
def advance_sums(
    tokens: Any,
    forced: Any,
    resets: Any,
    start: int,
    end: int,
    values: Any,
    settings: Any,
    tables: Any,
    history: Any,
    sums: Any,
    indexed: Any,
) -> None:
    stale_ngram, drift, loop_ngram, loop_count, loop_drift, loop_weight = settings
    for t in range(indexed[0] - 1, start - 1, -1):
        for kind in range(2):
            if history[kind, t, _SLOT] >= 0:
                tables[kind, history[kind, t, _SLOT]] = history[kind, t, _DISPLACED]
    indexed[0] = end
    for t in range(start, end):
        stale = _enter(tokens, t, int(stale_ngram), tables[0], history[0]) > 1
        looping = _enter(tokens, t, int(loop_ngram), tables[1], history[1]) >= loop_count
        level, loop = (0.0, 0.0) if t == 0 or t in resets else (sums[t - 1, 0], sums[t - 1, 1])
        if not forced[t]:
            level, loop = max(0.0, level + stale - drift), max(0.0, loop + looping - loop_drift)
        sums[t, 0], sums[t, 1], values[t] = level, loop, level + loop_weight * loop


def fill_handle(
    handle: np.ndarray, threshold: float, arrays: Sequence[np.ndarray], memory: Sequence[np.ndarray]
) -> None:
    """`arrays` are the tokens, the forced flags, the resets and the values."""
    sizes = len(arrays[0]), len(arrays[2]), memory[1].shape[1]
    addresses = (array.ctypes.data for array in (*arrays, *memory))
    handle[_SIZE:] = *sizes, *addresses, np.float64(threshold).view(np.int64)


@njit(inline="always")
def _array(handle: Any, word: int, element: Any, shape: Any) -> Any:
    return carray(simd.pointer(handle[word], element), shape)


@helper
def _stage(handle: Any, token_ids: Any, first: int, start: int, end: int) -> None:
    """Write the tokens, and ask for their slots: each is a miss of the cache, and of the TLB."""
    tokens = simd.pointer(handle[_TOKENS], np.int64)
    settings = simd.pointer(handle[_SETTINGS], np.float64)
    history = simd.pointer(handle[_HISTORY], np.int32)
    for t in range(start, end):
        tokens[t] = token_ids[first + t - start]
        for kind in range(2):
            n, slot = int(settings[2 * kind]), kind * handle[_SLOTS]
            if t + 1 >= n:
                slot += _home(tokens, t, n, handle[_SLOTS] - 1)
                simd.prefetch(simd.pointer(handle[_TABLES], np.int32), slot, slot + 1)
                simd.prefetch(simd.at(history, 3 * (kind * handle[_SIZE] + t)), 0, 1)
    for word, size in (_FORCED, 1), (_VALUES, 8), (_SUMS, 16), (_INDEXED, 0):
        simd.prefetch(simd.pointer(handle[word], np.uint8), size * start, size * start + 1)


@kernel()
def advance_together(addresses: Any, token_ids: Any, runs: Any, verdicts: Any) -> None:
    """Append a run of tokens at each handle. Its verdict is 1 if all alarm, and 2 if none does."""
    for address in addresses:
        simd.prefetch(simd.pointer(address, np.int64), 0, HANDLE_WORDS + 8)
    for address in addresses:
        if address:
            h = simd.pointer(address, np.int64)
            simd.prefetch(simd.pointer(h[_TOKENS], np.int64), h[_LENGTH] - 32, h[_LENGTH] + 8)
    for index in range(len(runs)):
        first, last, h = runs[index, 0], runs[index, 1], simd.pointer(addresses[index], np.int64)
        if addresses[index] and h[_LENGTH] + last - first <= h[_SIZE] and token_ids[last - 1] >= 0:
            _stage(h, token_ids, first, h[_LENGTH], h[_LENGTH] + last - first)
        else:
            addresses[index] = 0
    for index in range(len(runs)):
        if not addresses[index]:
            continue
        h = simd.pointer(addresses[index], np.int64)
        size, start = h[_SIZE], h[_LENGTH]
        end = start + runs[index, 1] - runs[index, 0]
        values = _array(h, _VALUES, np.float64, size)
        threshold = simd.pointer(addresses[index], np.float64)[_THRESHOLD]
        advance_sums(
            _array(h, _TOKENS, np.int64, size),
            _array(h, _FORCED, np.bool_, size),
            _array(h, _RESETS, np.int64, h[_RESET_COUNT]),
            h[_KNOWN],
            end,
            values,
            _array(h, _SETTINGS, np.float64, 6),
            _array(h, _TABLES, np.int32, (2, h[_SLOTS])),
            _array(h, _HISTORY, np.int32, (2, size, 3)),
            _array(h, _SUMS, np.float64, (size, 2)),
            _array(h, _INDEXED, np.int64, 1),
        )
        h[_LENGTH] = h[_KNOWN] = end
        alarms = quiet = True
        for t in range(start, end):
            alarms, quiet = alarms and values[t] >= threshold, quiet and values[t] < threshold
        verdicts[index] = alarms + 2 * quiet
