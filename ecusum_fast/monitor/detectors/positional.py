"""An e-CUSUM whose baseline falls with position: mu0 / (1 + t / horizon).

A long trace then needs less repetition to alarm, so the detector blends the score with the length
cap. Calibration sets `horizon` to the 90th percentile of the healthy lengths.
"""

from collections.abc import Sequence
from typing import Self

import numpy as np
from pydantic import Field

from ecusum_fast.monitor.detectors.base import Detector
from ecusum_fast.monitor.scores import Scores


class Positional(Detector):
    name: str = "positional"
    horizon: float = Field(default=10_000, gt=0)

    def adapted(self, healthy: Sequence[Scores]) -> Self:
        return self.changed(horizon=float(np.percentile([len(scores) for scores in healthy], 90)))

    def statistic(self, scores: Scores) -> np.ndarray:
        return self.sums(scores, self.mu0 / (1 + np.arange(len(scores)) / self.horizon))[0]
