"""Read a step's record as runs: the rows that each sequence drew, up to its first wrong guess."""

from typing import Any

import numpy as np

from ecusum_fast.engine.sequence import WIDTH
from ecusum_fast.kernels.support.jit import kernel

# A run's first row and the one after its last, and the alarm bits of any and of all of its tokens.
FIRST, END, ANY_ALARMS, ALL_ALARMS = range(4)
ROW_BYTES = 4 * WIDTH


class Drawn:
    """A record in the forms that a sequence and its watch keep, converted once for the step."""

    def __init__(self, record: np.ndarray) -> None:
        self.tokens: list[int] = record[:, 0].astype(np.int32).tolist()
        self.table = record[:, 1:-1].T
        scores = record[:, 1:].copy()
        scores[:, -1] = 0  # In place of the alarm bits: no drawn token is forced.
        self.scores = scores.tobytes()


@kernel()
def _find(record: Any, guesses: Any, runs: Any) -> int:
    count, row = 0, 0
    while row < len(record):
        run, going = runs[count], True
        run[FIRST], run[ANY_ALARMS], run[ALL_ALARMS] = row, 0, -1
        while True:
            if going:
                bits = np.int64(record[row, -1])
                run[ANY_ALARMS] |= bits
                run[ALL_ALARMS] &= bits
                run[END], going = row + 1, record[row, 0] == guesses[row]
            row += 1
            if guesses[row - 1] < 0:
                break
        count += 1
    return count


def find_runs(record: np.ndarray, guesses: np.ndarray | None) -> np.ndarray:
    """[sequences that drew, 4]. The record's other rows hold nothing of this step."""
    runs = np.empty((len(record), 4), np.int64)
    guesses = np.full(len(record), -1, np.int32) if guesses is None else guesses
    return runs[: _find(record, guesses, runs)]
