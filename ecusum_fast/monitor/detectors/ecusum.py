"""The e-CUSUM: S = max(0, S + x). It promises nothing until its threshold is calibrated."""

import numpy as np

from ecusum_fast.monitor.detectors.base import Detector
from ecusum_fast.monitor.scores import Scores


class ECusum(Detector):
    name: str = "ecusum"

    def statistic(self, scores: Scores) -> np.ndarray:
        return self.sums(scores)[0]
