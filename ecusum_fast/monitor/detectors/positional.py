"""An e-CUSUM whose baseline falls with position: mu0 / (1 + t / horizon).

A long trace then needs less repetition to alarm, so the detector blends the score with the length
cap. Calibration sets `horizon` to the 90th percentile of the healthy lengths.
"""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from pydantic import Field

from ecusum_fast.kernels.decode_step.cpu_monitor import evidence
from ecusum_fast.kernels.support.jit import kernel
from ecusum_fast.monitor.detectors.incremental import Incremental
from ecusum_fast.monitor.scores import Scores


@kernel()
def _advance(
    a: Any, forced: Any, resets: Any, start: int, end: int, values: Any, settings: Any
) -> None:
    mu0, lambda_, horizon = settings
    for t in range(start, end):
        level = np.float32(0) if t == 0 or t in resets else values[t - 1]
        if not forced[t]:
            level += evidence(a[t], np.float32(mu0 / (1 + t / horizon)), np.float32(lambda_))
        values[t] = max(np.float32(0), level)


class Positional(Incremental):
    name: str = "positional"
    horizon: float = Field(default=10_000, gt=0)
    value_type = np.float32

    def adapted(self, healthy: Sequence[Scores]) -> Self:
        return self.changed(horizon=float(np.percentile([len(scores) for scores in healthy], 90)))

    def advance(
        self, scores: Scores, start: int, end: int, values: np.ndarray, memory: Any
    ) -> None:
        settings = float(self.mu0), float(self.lambda_), float(self.horizon)
        _advance(scores.a, scores.forced, scores.resets, start, end, values, settings)
