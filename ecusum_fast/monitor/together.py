"""Advance the `redundancy` detectors of a whole batch in one call, which the guard runs each step.

A call for each sequence would cost several times what its tokens do. Each watch has arrays of its
own, so it describes them in a handle: their addresses and sizes, as 64-bit words.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numba import carray

from ecusum_fast.kernels.decode_step.layout import SCORES
from ecusum_fast.kernels.support.jit import kernel
from ecusum_fast.kernels.support.simd import pointer
from ecusum_fast.monitor.detectors.redundancy import advance_sums

_COLUMNS, _WORDS = len(SCORES), 13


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
        if end > (size := h[0]) or record[first + end - start - 1, 0] < 0:
            continue
        table = carray(pointer(h[3], np.float32), (_COLUMNS, size))
        tokens, values = (
            carray(pointer(h[4], np.int64), size),
            carray(pointer(h[7], np.float64), size),
        )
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
