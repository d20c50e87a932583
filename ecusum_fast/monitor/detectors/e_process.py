"""The raw e-process: log E += x. If E[a | past] <= mu0, Ville bounds its false alarms by delta."""

import numpy as np

from ecusum_fast.monitor.detectors.base import Detector
from ecusum_fast.monitor.scores import Scores


class EProcess(Detector):
    name: str = "e_process"

    def statistic(self, scores: Scores) -> np.ndarray:
        return self.sums(scores)[1]
