"""The log-probability martingale: M += ln p(w) + H, against the band c sqrt(2 t ln(2 / delta)).

Its increments have mean 0 under the model's own sampling, so it is blind to confident loops. The
statistic is |M| over the band at c = 1, and `tau` is c.
"""

import math

import numpy as np

from ecusum_fast.monitor.detectors.base import Detector
from ecusum_fast.monitor.scores import Scores


class Martingale(Detector):
    name: str = "martingale"
    needs = ("entropy", "logprob")

    def default_threshold(self) -> float:
        return 1.0

    def statistic(self, scores: Scores) -> np.ndarray:
        assert scores.entropy is not None and scores.logprob is not None
        drawn = ~scores.forced
        level = np.cumsum((scores.logprob + scores.entropy) * drawn, dtype=float)
        return abs(level) / np.sqrt(2 * np.maximum(drawn.cumsum(), 1) * math.log(2 / self.delta))
