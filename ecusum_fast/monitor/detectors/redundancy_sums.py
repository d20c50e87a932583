"""The compiled part of `redundancy`, for one sequence or for a whole batch in one call.

The guard runs it at every step, where a call for each sequence would cost several times what its
tokens do. Each has arrays of its own, and describes them in a handle: their sizes and addresses.
Tokens that cannot yet reach the threshold are only noted, and are indexed together later, while the
sequence's arrays are in the CPU's cache.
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
# The words of a handle: the tokens that stand, those that have sums, the length up to which no
# token can alarm, the capacity, the addresses of the arrays, two sizes, and a float.
LENGTH, KNOWN, QUIET, _SIZE, _TOKENS, _FORCED, _RESETS = range(7)
_SETTINGS, _TABLES, _HISTORY, _SUMS, _INDEXED, _RESET_COUNT, _SLOTS, _THRESHOLD = range(7, 15)
HANDLE_WORDS = 15
_AT_A_TIME = 64  # tokens
_BASE, _MIXER = np.uint64(0xD6E8FEB86659FD93), np.uint64(0x9E3779B97F4A7C15)


@helper
def _find_homes(tokens: Any, start: int, end: int, n: int, table: Any, history: Any) -> None:
    """Note the slot at which the search for each n-gram begins, and ask for it in the cache."""
    code, power = np.uint64(0), np.uint64(1)
    for t in range(start - n, start):
        code, power = code * _BASE + np.uint64(tokens[t] if t >= 0 else 0), power * _BASE
    for t in range(start, end):
        leaving = np.uint64(tokens[t - n] if t >= n else 0)
        code = code * _BASE + np.uint64(tokens[t]) - power * leaving
        history[t, _SLOT] = slot = np.int64((code * _MIXER) >> np.uint64(32)) & (len(table) - 1)
        simd.prefetch(simd.at(table, 0), slot, slot + 1)


@helper
def _enter(tokens: Any, start: int, end: int, n: int, table: Any, history: Any) -> None:
    """Index the n-gram that ends at each of those tokens, and note how many times it then stands.

    `table` is an open hash table of the length at which each n-gram last ended, or 0. Entries leave
    in the reverse order of their coming, so putting back what one displaced undoes it exactly.
    """
    for t in range(start, end):
        if (t - start) % _AT_A_TIME == 0:
            _find_homes(tokens, t, min(t + _AT_A_TIME, end), n, table, history)
        if t + 1 < n:
            history[t, _SLOT], history[t, TIMES] = -1, 0
            continue
        slot = np.int64(history[t, _SLOT])
        # Where a repeat goes on, its last token is all that is left to compare.
        before = history[t - 1, _DISPLACED] if t >= n else 0
        known = before + 1 if before and tokens[before] == tokens[t] else 0
        while table[slot] and table[slot] != known:
            if same_tokens(tokens, table[slot] - n, t + 1 - n, n):
                break
            slot = (slot + 1) & (len(table) - 1)
        earlier, table[slot] = table[slot], t + 1
        history[t, _SLOT], history[t, _DISPLACED] = slot, earlier
        history[t, TIMES] = history[earlier - 1, TIMES] + 1 if earlier else 1


@helper
def _index(tokens: Any, start: int, end: int, n: int, table: Any, history: Any, sizes: Any) -> None:
    """Replace the index's n-grams from `start` on. `sizes` has its tokens and its slots.

    Only as much of the table is used as the tokens need, so that the rest takes no memory.
    """
    indexed, slots = sizes
    while 3 * end > slots and slots < len(table):  # A larger table is filled anew.
        table[:slots] = 0
        start = indexed = 0
        slots = min(4 * max(slots, 1024), len(table))
    for t in range(indexed - 1, start - 1, -1):
        if history[t, _SLOT] >= 0:
            table[history[t, _SLOT]] = history[t, _DISPLACED]
    _enter(tokens, start, end, n, table[:slots], history)
    sizes[0], sizes[1] = end, slots


@helper
def _advance(columns: Any, start: int, end: int, memory: Any) -> None:
    """Compute both sums for those tokens. `memory` is that of `Redundancy`."""
    (tokens, forced, resets), (settings, tables, history, sums, indexed) = columns, memory
    stale_ngram, drift, loop_ngram, loop_count, loop_drift, _ = settings
    _index(tokens, start, end, int(stale_ngram), tables[0], history[0], indexed[0])
    _index(tokens, start, end, int(loop_ngram), tables[1], history[1], indexed[1])
    level, loop = (sums[start - 1, 0], sums[start - 1, 1]) if start else (0.0, 0.0)
    for t in range(start, end):
        for reset in range(len(resets)):
            if resets[reset] == t:
                level = loop = 0.0
        if not forced[t]:
            level = max(0.0, level + (history[0, t, TIMES] > 1) - drift)
            loop = max(0.0, loop + (history[1, t, TIMES] >= loop_count) - loop_drift)
        sums[t, 0], sums[t, 1] = level, loop


@helper
def _statistic(memory: Any, t: int) -> float:
    settings, _, _, sums, _ = memory
    return sums[t, 0] + settings[5] * sums[t, 1]


@kernel()
def advance_sums(columns: Any, start: int, end: int, values: Any, memory: Any) -> None:
    """`columns` are the tokens, the forced flags and the resets."""
    _advance(columns, start, end, memory)
    for t in range(start, end):
        values[t] = _statistic(memory, t)


def fill_handle(
    handle: np.ndarray, threshold: float, arrays: Sequence[np.ndarray], memory: Sequence[np.ndarray]
) -> None:
    """`arrays` are the tokens, the forced flags and the resets."""
    addresses = (array.ctypes.data for array in (*arrays, *memory))
    last = len(arrays[2]), memory[1].shape[1], np.float64(threshold).view(np.int64)
    handle[QUIET:] = 0, len(arrays[0]), *addresses, *last


@njit(inline="always")
def _array(handle: Any, word: int, element: Any, shape: Any) -> Any:
    return carray(simd.pointer(handle[word], element), shape)


@njit(inline="always")
def _catch_up(address: int, start: int) -> int:
    """Give every token its sums, and return the verdict on those from `start` on."""
    h, threshold = simd.pointer(address, np.int64), simd.pointer(address, np.float64)[_THRESHOLD]
    size, end = h[_SIZE], h[LENGTH]
    columns = (
        _array(h, _TOKENS, np.int64, size),
        _array(h, _FORCED, np.bool_, size),
        _array(h, _RESETS, np.int64, h[_RESET_COUNT]),
    )
    memory = (
        _array(h, _SETTINGS, np.float64, 6),
        _array(h, _TABLES, np.int32, (2, h[_SLOTS])),
        _array(h, _HISTORY, np.int32, (2, size, 3)),
        _array(h, _SUMS, np.float64, (size, 2)),
        _array(h, _INDEXED, np.int64, (2, 2)),
    )
    _advance(columns, h[KNOWN], end, memory)
    _, drift, _, _, loop_drift, loop_weight = memory[0]
    steepest_rise = 1 - drift + loop_weight * (1 - loop_drift)
    safe_tokens = (
        threshold - _statistic(memory, end - 1)
    ) / steepest_rise - 1  # less 1 for rounding
    until_turn = _AT_A_TIME - 1 - (end + address // 128) % _AT_A_TIME  # Sequences take turns.
    h[KNOWN], h[QUIET] = end, end + int(max(0.0, min(safe_tokens, until_turn)))
    alarms = quiet = True
    for t in range(start, end):
        value = _statistic(memory, t)
        alarms, quiet = alarms and value >= threshold, quiet and value < threshold
    return alarms + 2 * quiet


@kernel()
def advance_together(addresses: Any, token_ids: Any, runs: Any, verdicts: Any) -> None:
    """Append a run of tokens at each handle. Its verdict is 1 if all alarm, and 2 if none does."""
    for address in addresses:
        simd.prefetch(simd.pointer(address, np.int64), 0, _TOKENS + 1)
    for address in addresses:
        if address:
            h = simd.pointer(address, np.int64)
            simd.prefetch(simd.pointer(h[_TOKENS], np.int64), h[LENGTH], h[LENGTH] + 1)
    for index, address in enumerate(addresses):
        h, first = simd.pointer(address, np.int64), runs[index, 0]
        count = runs[index, 1] - first
        if not address or h[LENGTH] + count > h[_SIZE] or token_ids[first + count - 1] < 0:
            continue
        tokens, start = simd.pointer(h[_TOKENS], np.int64), h[LENGTH]
        for offset in range(count):
            tokens[start + offset] = token_ids[first + offset]
        h[LENGTH] += count
        verdicts[index] = 2 if h[LENGTH] <= h[QUIET] else _catch_up(address, start)
