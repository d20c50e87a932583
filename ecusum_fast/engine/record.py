"""Read a step's record. A run is the rows that one sequence drew, up to its first wrong guess."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ecusum_fast.engine.controlled import ControlledSequence
from ecusum_fast.engine.paging.batch import DRAFTED, SLOT, Batch
from ecusum_fast.kernels.decode_step.layout import PROBED
from ecusum_fast.kernels.support.jit import kernel
from ecusum_fast.monitor.watch import look_ahead_together

# A run's first row and the one after its last, and the alarm bits of any and of all of its tokens.
FIRST, END, ANY_ALARMS, ALL_ALARMS = range(4)


@kernel()
def _find(record: Any, table: Any, drafts: Any, runs: Any) -> None:
    count, first = 0, 0
    for chunk in range(table.shape[1]):
        if table[SLOT, chunk] < 0:
            first += (table[SLOT, chunk] == PROBED) + table[DRAFTED, chunk]
            continue
        drafted, right = table[DRAFTED, chunk], 0
        some = every = np.int64(record[first, -1])
        while right < drafted and record[first + right, 0] == drafts[chunk, right]:
            right += 1
            bits = np.int64(record[first + right, -1])
            some, every = some | bits, every & bits
        runs[count, FIRST], runs[count, END] = first, first + right + 1
        runs[count, ANY_ALARMS], runs[count, ALL_ALARMS] = some, every
        count, first = count + 1, first + drafted + 1


def find_runs(record: np.ndarray, batch: Batch) -> np.ndarray:
    """Return [sequences that drew, 4]. The record's other rows hold nothing of this step."""
    runs = np.empty((len(batch.drawing), 4), np.int64)
    _find(record, batch.table, batch.drafts, runs)
    return runs


def take_quiet_runs(
    batch: Batch[ControlledSequence], record: np.ndarray, runs: np.ndarray
) -> list[tuple[ControlledSequence, slice]]:
    """Append each run in which no token wakes its controller, as is so of nearly all.

    Return the other sequences with their rows of the record.
    """
    token_ids = record[:, 0].astype(np.int64)
    drawn, raw, size = token_ids.tolist(), record.tobytes(), record.strides[0]
    addresses = [sequence.watch.address for sequence in batch.drawing]
    states = look_ahead_together(addresses, token_ids, runs) if any(addresses) else addresses
    waking = []
    for sequence, state, first, end, some, every in zip(
        batch.drawing, states, *runs.T.tolist(), strict=True
    ):
        tokens, wake, watch = drawn[first:end], sequence.wake, sequence.watch
        length = sequence.cached_tokens + end - first
        if bit := sequence.alarm_bit:
            is_steady = not (~every if watch.alarming else some) & bit
        elif watch.address:
            is_steady = state == watch.alarming
        else:
            is_steady = tokens[-1] >= 0 and (
                watch.look_ahead(tokens, record[first:end, 1:-1]) == watch.alarming
            )
        if (
            is_steady
            and length < sequence.wake_length
            and wake.token_ids.isdisjoint(tokens)
            and not (wake.token_test and any(map(wake.token_test, tokens)))
        ):
            sequence.tokens += tokens
            sequence.unfed_rows += raw[first * size : end * size]
            sequence.cached_tokens = length - 1
        else:
            waking.append((sequence, slice(first, end)))
    return waking


def probe_rows(
    batch: Batch[ControlledSequence], record: np.ndarray
) -> Iterator[tuple[ControlledSequence, slice]]:
    """Yield each probing sequence with its rows of the record, up to its first wrong guess."""
    drafted = batch.table[DRAFTED]
    ends = np.cumsum((batch.table[SLOT] != -1) + drafted)
    for index in batch.probing:
        first = ends[index] - drafted[index] - 1
        right = record[first : ends[index] - 1, 0] == batch.drafts[index, : drafted[index]]
        yield batch.sequences[index], slice(first, first + np.append(right, False).argmin() + 1)
