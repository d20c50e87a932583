"""The mean entropy of the last tokens over the mean so far (after RPDI, arXiv 2603.14251)."""

import numpy as np
from pydantic import Field

from ecusum_fast.monitor.detectors.base import Detector, just_above
from ecusum_fast.monitor.scores import Scores


class EntropyRatio(Detector):
    name: str = "entropy_ratio"
    window: int = Field(default=512, ge=1)
    ratio: float = Field(default=2.0, gt=0)
    needs = ("entropy",)

    def default_threshold(self) -> float:
        return just_above(self.ratio)

    def statistic(self, scores: Scores) -> np.ndarray:
        assert scores.entropy is not None
        totals = np.append(0, scores.entropy.cumsum(dtype=float))
        count = np.arange(1, len(totals))
        recent = np.minimum(count, self.window)
        local, overall = (totals[count] - totals[count - recent]) / recent, totals[count] / count
        return np.divide(local, overall, out=np.ones(len(count)), where=overall > 0)
