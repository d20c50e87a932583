"""The compiled part of `redundancy`, for one sequence or for a whole batch in one call.

The guard runs it at every step, where a call for each sequence would cost several times what its
tokens do. Each has arrays of its own, and describes them in a handle: their sizes and addresses.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numba import carray

from ecusum_fast.kernels.decode_step.cpu_monitor import same_tokens
from ecusum_fast.kernels.decode_step.layout import SCORES
from ecusum_fast.kernels.support.jit import helper, kernel
from ecusum_fast.kernels.support.simd import pointer

# What the index keeps for each token and n-gram length.
_SLOT, _DISPLACED, TIMES = range(3)
_COLUMNS, _WORDS = len(SCORES), 13


@helper
def _enter(tokens: Any, t: int, n: int, table: Any, history: Any) -> int:
    """Index the n-gram that ends at `t`, and return how many times it now stands.

    `table` is an open hash table of the length at which each n-gram last ended, or 0. Entries leave
    in the reverse order of their coming, so putting back what one displaced undoes it exactly.
    """
    if t + 1 < n:
        history[t, _SLOT], history[t, TIMES] = -1, 0
        return 0
    code, mask = np.uint64(0), len(table) - 1
    for position in range(t + 1 - n, t + 1):
        code = (code + np.uint64(tokens[position] + 1)) * np.uint64(0x9E3779B97F4A7C15)
    slot = np.int64(code >> np.uint64(32)) & mask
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


def make_handle(arrays: Sequence[np.ndarray], memory: Sequence[np.ndarray]) -> np.ndarray:
    """arrays: the table of scores, the tokens, the forced flags, the resets and the values."""
    sizes = len(arrays[1]), len(arrays[3]), memory[1].shape[1]
    return np.array([*sizes, *(array.ctypes.data for array in (*arrays, *memory))], np.int64)


@kernel()
def advance_together(watches: Any, record: Any, runs: Any, low: Any, high: Any) -> None:
    """Try each run of `record`'s rows after a watch's tokens, and note its statistic's extremes.

    watches: [3, runs], the address of a handle or 0, the tokens that it has scored, and that it
    holds. No watch takes the tokens: what lies past its length counts for nothing until it does.
    """
    for index in range(len(runs)):
        first, known, start = runs[index, 0], watches[1, index], watches[2, index]
        end, low[index], high[index] = start + runs[index, 1] - first, np.nan, np.nan
        if not watches[0, index]:
            continue
        h = carray(pointer(watches[0, index], np.int64), _WORDS)
        size = h[0]
        if end > size or record[first + end - start - 1, 0] < 0:
            continue
        table = carray(pointer(h[3], np.float32), (_COLUMNS, size))
        tokens = carray(pointer(h[4], np.int64), size)
        values = carray(pointer(h[7], np.float64), size)
        for place in range(start, end):
            tokens[place] = record[first + place - start, 0]
            for column in range(_COLUMNS):
                table[column, place] = record[first + place - start, 1 + column]
        advance_sums(
            tokens,
            carray(pointer(h[5], np.bool_), size),
            carray(pointer(h[6], np.int64), h[1]),
            known,
            end,
            values,
            carray(pointer(h[8], np.float64), 6),
            carray(pointer(h[9], np.int32), (2, h[2])),
            carray(pointer(h[10], np.int32), (2, size, 3)),
            carray(pointer(h[11], np.float64), (size, 2)),
            carray(pointer(h[12], np.int64), 1),
        )
        low[index], high[index] = values[start:end].min(), values[start:end].max()
