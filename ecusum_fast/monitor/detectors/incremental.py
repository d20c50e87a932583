"""Detectors that compute each token's statistic from what the tokens before it left behind."""

from abc import abstractmethod
from typing import Any, ClassVar

import numpy as np

from ecusum_fast.monitor.detectors.base import Detector
from ecusum_fast.monitor.scores import Scores


class Incremental(Detector):
    """`advance` is the whole definition. Replay calls it once, and decoding after every token."""

    value_type: ClassVar[type] = np.float64

    def memory(self, length: int) -> Any:
        """Return whatever `advance` keeps for a sequence of up to `length` tokens."""

    @abstractmethod
    def advance(
        self, scores: Scores, start: int, end: int, values: np.ndarray, memory: Any
    ) -> None:
        """Fill `values[start:end]`, reading `scores` no further than `end`.

        `start` is the `end` of the call before, or after a backtrack an earlier position. So a
        memory with one row for each token needs no undoing.
        """

    def statistic(self, scores: Scores) -> np.ndarray:
        values: np.ndarray = np.empty(count := len(scores), self.value_type)
        self.advance(scores, 0, count, values, self.memory(count))
        return values
