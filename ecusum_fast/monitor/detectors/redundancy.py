"""Text that the sequence has written before, however far back. The statistic is S + weight * L.

S = max(0, S + stale - drift). A token is stale if the n-gram that ends at it stands earlier among
the kept tokens. The drift is negative, so a trace that only rambles alarms too, though late.
L = max(0, L + looping - loop_drift). A token is looping if a longer n-gram ends at it for at least
the `loop_count`-th time. L catches a tight loop long before S has grown past a healthy trace's.
"""

from typing import Any, Self

import numpy as np
from pydantic import Field

from ecusum_fast.monitor.detectors.base import last_lowest
from ecusum_fast.monitor.detectors.incremental import Incremental
from ecusum_fast.monitor.detectors.redundancy_sums import TIMES, advance_sums
from ecusum_fast.monitor.scores import Scores

_GUESS = 0.15  # of the token budget, for a threshold without a calibration


class Redundancy(Incremental):
    name: str = "redundancy"
    stale_ngram: int = Field(default=12, ge=1, le=4096)
    drift: float = Field(default=-0.05, lt=1)
    loop_ngram: int = Field(default=32, ge=1, le=4096)
    loop_count: int = Field(default=5, ge=2)
    loop_drift: float = Field(default=0.85, ge=0, lt=1)
    loop_weight: float = Field(default=40.0, ge=0)
    needs_baseline = False

    def default_threshold(self) -> float:
        return _GUESS * 2048

    def guessed(self, max_new_tokens: int) -> Self:
        return self.changed(tau=_GUESS * max_new_tokens) if self.tau is None else self

    def memory(self, length: int) -> tuple[np.ndarray, ...]:
        rates = self.stale_ngram, self.drift, self.loop_ngram, self.loop_count, self.loop_drift
        return (
            np.array([*rates, self.loop_weight], float),
            np.zeros((2, 2 << length.bit_length()), np.int32),  # at most half full
            np.empty((2, length, 3), np.int32),
            np.empty((length, 2)),
            np.zeros((2, 2), np.int64),
        )

    def advance(
        self, scores: Scores, start: int, end: int, values: np.ndarray, memory: Any
    ) -> None:
        columns = scores.required("token_ids"), scores.forced, scores.resets
        advance_sums(columns, start, end, values, memory)

    def change_point(self, scores: Scores) -> int:
        """S never falls, so this is where the stretch began that is mostly repeated n-grams."""
        return last_lowest(self._repetitiveness(scores))

    def earliest_change_point(self, scores: Scores) -> int:
        """An n-gram that is yet to end may still cover the last tokens."""
        sure = max(0, len(scores) - self.stale_ngram + 1)
        return last_lowest(self._repetitiveness(scores)[:sure])

    def _repetitiveness(self, scores: Scores) -> np.ndarray:
        memory = self.memory(count := len(scores))
        self.advance(scores, 0, count, np.empty(count), memory)
        _, _, history, *_ = memory
        stale = np.append(0, np.cumsum(history[0, :, TIMES] > 1))
        # Whole n-grams count, so that a loop is seen even if a number in it changes each time.
        covered = stale[np.minimum(np.arange(count) + self.stale_ngram, count)] > stale[:-1]
        return np.cumsum(3 * covered - 2)  # a CUSUM with a drift of two thirds
