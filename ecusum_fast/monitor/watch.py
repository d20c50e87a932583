"""A detector beside one sequence while it is decoded, unless the kernel computes it."""

from array import array
from collections.abc import Sequence
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np

from ecusum_fast.errors import UsageError
from ecusum_fast.kernels.decode_step.layout import SCORES
from ecusum_fast.monitor.detectors import Detector, ECusum, EProcess, Incremental, Redundancy
from ecusum_fast.monitor.detectors.redundancy_sums import advance_together, make_handle
from ecusum_fast.monitor.scores import Scores

_NO_WATCH: Any = SimpleNamespace(address=0, known=0, length=0)
_ANSWERS = np.array([None, True, False])


def kernel_bit(detector: Detector) -> int:
    """The decode step's flag for this detector, or 0. A subclass may have its own statistic."""
    own = type(detector).statistic in (ECusum.statistic, EProcess.statistic)
    return (detector.alarm_bit or 0) if own else 0


class Watch:
    """It holds up to `capacity` kept tokens. `values[:length]` is their statistic after `alarming`.

    An `Incremental` detector costs the same at every token. Any other reads all tokens each time.
    """

    def __init__(self, detector: Detector, capacity: int) -> None:
        self.detector, self.length, self.known = detector, 0, 0
        self._threshold = float(detector.threshold)
        self._table = np.empty((len(SCORES), capacity), np.float32)
        self._rows = self._table.T
        self._tokens, self._forced = np.empty(capacity, np.int64), np.zeros(capacity, bool)
        self._scores = Scores(
            **dict(zip(SCORES, self._table, strict=True)),
            forced=self._forced,
            resets=np.empty(0, np.int64),
            token_ids=self._tokens,
        )
        self._advance, self.values = None, np.empty(0)
        if isinstance(detector, Incremental) and type(detector).statistic is Incremental.statistic:
            self._advance, self._memory = detector.advance, detector.memory(capacity)
            self.values = np.empty(capacity, detector.value_type)
            # As NumPy rounds it when it meets a value of that type.
            self._threshold = float(np.result_type(self.values, 0.0).type(self._threshold))
        self.address = 0  # of its handle, if `steadiness` can advance it
        self._describe()

    def _describe(self) -> None:
        if self._advance and type(self.detector) is Redundancy:
            # It reads no score, so the handle needs no table.
            arrays = self._tokens, self._forced, self._scores.resets, self.values
            self._handle = make_handle(self._threshold, arrays, self._memory)
            self.address = self._handle.ctypes.data

    def append(self, token: int, scores: Sequence[float], forced: bool = False) -> None:
        place = self.length
        self._rows[place], self._tokens[place], self._forced[place] = scores, token, forced
        self.length = place + 1

    def extend_if_steady(self, tokens: Sequence[int], table: np.ndarray, alarming: bool) -> bool:
        """Take drawn tokens at once, if none changes `alarming`. table: [tokens, SCORES]."""
        if not self._advance:
            return False
        start, end = self.length, self.length + len(tokens)
        self._rows[start:end], self._tokens[start:end] = table, tokens
        self._advance(self._scores, self.known, end, self.values, self._memory)
        for value in self.values[start:end].tolist():
            if not (value >= self._threshold if alarming else value < self._threshold):
                self.known = start
                return False
        self.length = self.known = end
        return True

    def rewind(self, kept: int, resets: Sequence[int]) -> None:
        self._forced[kept : self.length] = False
        self.length, self.known = kept, min(self.known, kept)
        self._scores = replace(self._scores, resets=np.array(resets, np.int64))
        self._describe()

    def alarming(self) -> bool:
        """Whether the last token's statistic reaches the threshold, in the statistic's own type."""
        end = self.length
        if self._advance:
            self._advance(self._scores, self.known, end, self.values, self._memory)
            self.known = end
        else:
            statistic = self.detector.statistic(self._scores.first(end))
            self.values = self.detector.checked(statistic, end)
        if (value := self.values[end - 1]) != value:
            raise UsageError(f"detector={self.detector.name} gave NaN at token {end - 1}")
        return bool(value >= self._threshold)


def steadiness(
    watches: Sequence[Watch | None], record: np.ndarray, runs: np.ndarray
) -> list[bool | None]:
    """For each run: True if all of its tokens alarm, False if none does, and else None.

    It is None too for a watch without an `address`. After either answer, the watch takes the
    run by moving its `length` and `known` on. `runs` is as `find_runs` gives it.
    """
    given, verdicts = [watch or _NO_WATCH for watch in watches], np.zeros(len(runs), np.int64)
    columns = [w.address for w in given] + [w.known for w in given] + [w.length for w in given]
    table = np.frombuffer(array("q", columns), np.int64).reshape(3, -1)
    advance_together(table, record, runs, verdicts)
    return _ANSWERS[verdicts].tolist()
