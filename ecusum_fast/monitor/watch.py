"""A watch runs a detector beside one transcript while that is decoded."""

import math
from array import array
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ecusum_fast.errors import UsageError
from ecusum_fast.monitor.detectors import Detector, ECusum, EProcess, Incremental, Redundancy
from ecusum_fast.monitor.detectors.redundancy_sums import (
    HANDLE_WORDS,
    KNOWN,
    LENGTH,
    QUIET,
    advance_together,
    fill_handle,
)
from ecusum_fast.monitor.scores import ROW, Scores

_STATES = np.array([None, True, False])


def score_column(detector: Detector) -> str | None:
    """Name the score that is this detector's statistic, if every token comes with it."""
    return {ECusum.statistic: "cusum", EProcess.statistic: "log_e"}.get(type(detector).statistic)


class Watch:
    """This kind reads its statistic in the scores' `column`, so it keeps no tokens.

    `alarming` says whether the last token that it observed reached the threshold.
    """

    address = 0  # of its handle, if `look_ahead_together` can advance it

    def __init__(self, threshold: float, column: str | None = None) -> None:
        self.alarming = False
        self.column = column
        self._threshold = threshold

    def observe(self, position: int, token: int, scores: Sequence[float]) -> bool:
        """Take the drawn token at that position. Return True if an alarm begins there."""
        was_alarming, self.alarming = self.alarming, self._reaches(position, token, scores)
        return self.alarming and not was_alarming

    def look_ahead(self, token_ids: Sequence[int], scores: np.ndarray) -> bool | None:
        """Return True if all of the next tokens alarm, False if none does, and else None.

        `scores` is [tokens, ROW]. If the answer equals `alarming`, they need no `observe`.
        """
        return self._state(scores[:, ROW.index(str(self.column))])

    def splice(
        self,
        cut: int,
        resets: Sequence[int],
        injected: list[int],
        scores: Sequence[float],
        attempt: int = 0,
    ) -> None:
        """Follow a cut of the transcript, and the injected tokens, which all have those scores."""

    def end_alarm(self) -> None:
        """Let the next token that reaches the threshold begin a new alarm."""
        self.alarming = False

    def _reaches(self, position: int, token: int, scores: Sequence[float]) -> bool:
        return scores[ROW.index(str(self.column))] >= self._threshold

    def _state(self, values: np.ndarray) -> bool | None:
        listed = values.tolist()
        if all(value < self._threshold for value in listed):
            return False
        return all(value >= self._threshold for value in listed) or None


class DetectorWatch(Watch):
    """This kind keeps up to `capacity` tokens, and computes their statistic in `values`.

    An `Incremental` detector costs the same at every token. Any other reads all tokens each time.
    """

    def __init__(
        self, detector: Detector, capacity: int, prompt_ids: Sequence[int] = (), key: int = 0
    ) -> None:
        super().__init__(float(detector.threshold))
        self._detector = detector
        self._handle = np.zeros(HANDLE_WORDS, np.int64)
        self._counts = self._handle.data  # Python reads this view faster.
        self._rows = np.empty((len(ROW), capacity), np.float32).T
        self._tokens = np.empty(capacity, np.int64)
        columns: dict = dict(zip(ROW, self._rows.T, strict=True))
        self._scores = Scores(
            **columns,
            forced=np.zeros(capacity, bool),
            resets=np.empty(0, np.int64),
            token_ids=self._tokens,
            prompt_ids=prompt_ids,
            key=key,
        )
        self._advance, self.values = None, np.empty(0)
        if isinstance(detector, Incremental) and type(detector).statistic is Incremental.statistic:
            self._advance, self._memory = detector.advance, detector.memory(capacity)
            self.values = np.empty(capacity, detector.value_type)
            # NumPy rounds it so when it meets a value of that type.
            self._threshold = float(np.result_type(self.values, 0.0).type(self._threshold))
        self._fill_handle()

    def look_ahead(self, token_ids: Sequence[int], scores: np.ndarray) -> bool | None:
        start, end = self._counts[LENGTH], self._counts[LENGTH] + len(token_ids)
        if not self._advance or end > len(self._tokens):
            return None
        self._rows[start:end], self._tokens[start:end] = scores, token_ids
        self._compute(start, end)
        return self._state(self.values[start:end])

    def splice(
        self,
        cut: int,
        resets: Sequence[int],
        injected: list[int],
        scores: Sequence[float],
        attempt: int = 0,
    ) -> None:
        end = cut + len(injected)
        self._scores.forced[cut:] = False
        self._scores.forced[cut:end] = True
        self._rows[cut:end], self._tokens[cut:end] = scores, injected
        self._counts[LENGTH], self._counts[KNOWN] = end, min(self._counts[KNOWN], cut)
        self._scores = replace(self._scores, resets=np.array(resets, np.int64), attempt=attempt)
        self._fill_handle()

    def _reaches(self, position: int, token: int, scores: Sequence[float]) -> bool:
        self._rows[position], self._tokens[position] = scores, token
        self._compute(position, position + 1)
        if math.isnan(value := self.values[position]):
            raise UsageError(f"detector={self._detector.name} gave NaN at token {position}")
        return bool(value >= self._threshold)

    def _compute(self, start: int, end: int) -> None:
        """Make the tokens before `end` its whole content. Those from `start` on are new."""
        if self._advance:
            self._advance(
                self._scores, min(self._counts[KNOWN], start), end, self.values, self._memory
            )
        else:
            statistic = self._detector.statistic(self._scores.first(end))
            self.values = self._detector.checked(statistic, end)
        self._counts[LENGTH] = self._counts[KNOWN] = end
        self._counts[QUIET] = 0

    def _fill_handle(self) -> None:
        if type(self._detector) is Redundancy:  # It reads no score, so the handle needs no rows.
            arrays = self._tokens, self._scores.forced, self._scores.resets
            fill_handle(self._handle, self._threshold, arrays, self._memory)
            self.address = self._handle.ctypes.data


def watch_for(
    detector: Detector | None, capacity: int, prompt_ids: Sequence[int] = (), key: int = 0
) -> Watch:
    """Return the cheapest watch for that detector. Without one, it never alarms."""
    if detector is None:
        return Watch(math.inf, "cusum")
    if column := score_column(detector):
        with np.errstate(over="ignore"):
            return Watch(float(np.float32(detector.threshold)), column)
    return DetectorWatch(detector, capacity, prompt_ids, key)


def look_ahead_together(
    addresses: Sequence[int], token_ids: np.ndarray, runs: np.ndarray
) -> list[bool | None]:
    """Do `look_ahead` for many watches in one call. An address of 0 gets None.

    Watch `i` takes `token_ids[runs[i, 0] : runs[i, 1]]`.
    """
    verdicts = np.zeros(len(runs), np.int64)
    advance_together(np.frombuffer(array("q", addresses), np.int64), token_ids, runs, verdicts)
    return _STATES[verdicts].tolist()
