"""The Shiryaev-Roberts e-detector: R = (R + 1) e^x, averaged over a grid of lambda.

If E[a | past] <= mu0, the mean number of tokens before a false alarm is at least `run_length`.
The statistic and `tau` are logarithms.
"""

import math
from typing import Any, Self

import numpy as np
from pydantic import Field, model_validator

from ecusum_fast.kernels.support.jit import kernel
from ecusum_fast.monitor.detectors.base import last_lowest
from ecusum_fast.monitor.detectors.incremental import Incremental
from ecusum_fast.monitor.scores import Scores


@kernel()
def _advance(
    a: Any,
    forced: Any,
    resets: Any,
    start: int,
    end: int,
    values: Any,
    mu0: float,
    lambdas: Any,
    log_r: Any,
) -> None:
    for t in range(start, end):
        fresh, total = t == 0 or t in resets, -np.inf
        for bet in range(len(lambdas)):
            level = -np.inf if fresh else log_r[t - 1, bet]
            if not forced[t]:
                level = np.logaddexp(level, 0.0) + math.log1p(lambdas[bet] * (a[t] - mu0))
            log_r[t, bet], total = level, np.logaddexp(total, level)
        values[t] = total - math.log(len(lambdas))


class ShiryaevRoberts(Incremental):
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

    def memory(self, length: int) -> tuple[np.ndarray, np.ndarray]:
        return np.array(self.lambdas, float), np.empty((length, len(self.lambdas)))

    def advance(
        self, scores: Scores, start: int, end: int, values: np.ndarray, memory: Any
    ) -> None:
        columns = scores.a, scores.forced, scores.resets
        _advance(*columns, start, end, values, float(self.mu0), *memory)

    def change_point(self, scores: Scores) -> int:
        """Return the CUSUM's change point, since R adds up the same evidence."""
        return last_lowest(self.sums(scores)[0])
