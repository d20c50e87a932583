"""The token count against a cap: the baseline that every detector must beat."""

from typing import Any

import numpy as np
from pydantic import Field

from ecusum_fast.monitor.detectors.incremental import Incremental
from ecusum_fast.monitor.scores import Scores


class Length(Incremental):
    name: str = "length"
    cap: int = Field(default=1024, ge=0)
    needs_baseline = False

    def default_threshold(self) -> float:
        return self.cap + 1

    def advance(
        self, scores: Scores, start: int, end: int, values: np.ndarray, memory: Any
    ) -> None:
        values[start:end] = np.arange(start + 1, end + 1)
