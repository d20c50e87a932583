"""The Shiryaev-Roberts e-detector: R = (R + 1) e^x, averaged over a grid of lambda.

If E[a | past] <= mu0, the mean number of tokens before a false alarm is at least `run_length`.
The statistic and `tau` are logarithms.
"""

import math
from typing import Self

import numpy as np
from pydantic import Field, model_validator

from ecusum_fast.monitor.detectors.base import Detector
from ecusum_fast.monitor.scores import Scores


class ShiryaevRoberts(Detector):
    name: str = "shiryaev_roberts"
    lambdas: tuple[float, ...] = Field(default=(0.125, 0.25, 0.5, 1.0), min_length=1)
    run_length: float = Field(default=10_000, ge=1)

    @model_validator(mode="after")
    def _every_bet_stays_solvent(self) -> Self:
        if min(self.lambdas) <= 0 or max(self.lambdas) * self.mu0 >= 1:
            raise ValueError("each of lambdas must be above 0 and below 1 / mu0")
        return self

    def default_threshold(self) -> float:
        return math.log(self.run_length)

    def statistic(self, scores: Scores) -> np.ndarray:
        result = np.empty(len(scores))
        for stretch in np.split(np.arange(len(scores)), scores.resets):
            drawn = stretch[~scores.forced[stretch]]
            x = np.log1p(np.outer(self.lambdas, scores.a[drawn].astype(float) - self.mu0))
            # R at t is the sum over s <= t of e^(x_s + ... + x_t).
            totals = x.cumsum(axis=1)
            log_r = totals + np.logaddexp.accumulate(x - totals, axis=1)
            mean = np.logaddexp.reduce(log_r, axis=0) - math.log(len(self.lambdas))
            # A forced token repeats the value before it.
            result[stretch] = np.append(-np.inf, mean)[np.cumsum(~scores.forced[stretch])]
        return result
