"""The token count against a cap: the baseline that every detector must beat."""

import numpy as np
from pydantic import Field

from ecusum_fast.monitor.detectors.base import Detector
from ecusum_fast.monitor.scores import Scores


class Length(Detector):
    name: str = "length"
    cap: int = Field(default=1024, ge=0)

    def default_threshold(self) -> float:
        return self.cap + 1

    def statistic(self, scores: Scores) -> np.ndarray:
        return np.arange(1.0, len(scores) + 1)
