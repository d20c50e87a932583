"""Read a step's record as runs: the rows that each sequence drew, up to its first wrong guess."""

from typing import Any, cast

import numpy as np

from ecusum_fast.control.state import Controlled
from ecusum_fast.kernels.decode_step.layout import PROBED
from ecusum_fast.kernels.support.jit import kernel
from ecusum_fast.monitor.watch import steadiness
from ecusum_fast.scheduling.batch import DRAFTED, SLOT, Batch
from ecusum_fast.scheduling.sequence import WIDTH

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
    """[sequences that drew, 4]. The record's other rows hold nothing of this step."""
    runs = np.empty((len(batch.drawing), 4), np.int64)
    _find(record, batch.table, batch.drafts, runs)
    return runs


def accept_plain(
    batch: Batch, record: np.ndarray, runs: np.ndarray
) -> list[tuple[Controlled, slice]]:
    """Take each run at once whose tokens do no more than stand there, as nearly all do.

    Return the other sequences with their rows, for `Controller.accept`.
    """
    drawn, table = record[:, 0].astype(np.int32).tolist(), record[:, 1:].copy()
    table[:, -1] = 0  # In place of the alarm bits: no drawn token is forced.
    scores, row, others = table.tobytes(), 4 * WIDTH, []
    drawing = cast("tuple[Controlled, ...]", batch.drawing)
    watches = [sequence.watch for sequence in drawing]
    steady = steadiness(watches, record, runs) if any(watches) else watches
    for sequence, watch, alarming, first, end, some, every in zip(
        drawing, watches, steady, *runs.T.tolist(), strict=True
    ):
        tokens, count, rules = drawn[first:end], end - first, sequence.controller
        plain = (
            sequence.cached + count < sequence.plain_until
            and rules.ending_ids.isdisjoint(tokens)
            and not (sequence.wary and any(map(sequence.wary, tokens)))
        )
        if not plain:
            taken = False
        elif watch is None:
            taken = not (~every if sequence.alarming else some) & rules.alarm_bit
        elif not watch.address:
            taken = watch.extend_if_steady(tokens, table[first:end, :-1], sequence.alarming)
        elif taken := alarming == sequence.alarming:
            watch.length = watch.known = watch.length + count
        if taken:
            sequence.tokens += tokens
            sequence.scores.frombytes(scores[first * row : end * row])
            sequence.cached += count - 1
            sequence.draws += count
            sequence.cost += count
        else:
            others.append((sequence, slice(first, end)))
    return others
