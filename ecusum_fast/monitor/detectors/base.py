"""What every detector has: a statistic for each token, and a threshold."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import ClassVar, Self

import numpy as np
from pydantic import Field, model_validator

from ecusum_fast.monitor.scores import Scores
from ecusum_fast.settings import Plugin


def just_above(value: float) -> float:
    """A threshold that `value` does not reach, also in the kernel's float32."""
    return max(float(np.nextafter(np.float32(value), np.float32(np.inf))), value + 1e-6)


class Detector(Plugin):
    """It alarms where `statistic` reaches `threshold`. `tau` overrides the default threshold."""

    mu0: float = Field(default=0.41, ge=0, le=1)
    lambda_: float = Field(default=0.5, gt=0, alias="lambda")
    delta: float = Field(default=0.05, gt=0, lt=1)
    tau: float | None = None

    alarm_bit: ClassVar[int | None] = None  # the kernel's flag, for detectors that run live
    needs: ClassVar[tuple[str, ...]] = ()  # "entropy", "logprob": what a trace must come with

    @model_validator(mode="after")
    def _bets_stay_solvent(self) -> Self:
        if self.lambda_ * self.mu0 >= 1:
            raise ValueError(
                "lambda * mu0 must be below 1, or ln(1 + lambda (a - mu0)) is undefined"
            )
        return self

    @property
    def threshold(self) -> float:
        return self.default_threshold() if self.tau is None else self.tau

    def default_threshold(self) -> float:
        return math.log(1 / self.delta)

    def adapted(self, healthy: Sequence[Scores]) -> Self:
        """Fit any settings of its own, from the traces that calibration fits `mu0` on."""
        return self

    @abstractmethod
    def statistic(self, scores: Scores) -> np.ndarray:
        """One value for each token, from that token and those before it alone."""

    def sums(self, scores: Scores, mu0: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The CUSUM and log E under this detector's `lambda`, and its `mu0` unless given."""
        from ecusum_fast.monitor.recursions import accumulate

        baseline = np.full(len(scores), self.mu0 if mu0 is None else mu0, np.float32)
        return accumulate(
            scores.a, scores.forced, scores.resets, baseline, np.float32(self.lambda_)
        )
