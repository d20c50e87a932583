"""What every detector has: a statistic for each token, and a threshold."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import ClassVar, Self

import numpy as np
from pydantic import Field, model_validator

from ecusum_fast.errors import UsageError
from ecusum_fast.monitor.recursions import accumulate
from ecusum_fast.monitor.scores import PLAIN_SCORES, Scores
from ecusum_fast.settings.base import Plugin


def just_above(value: float) -> float:
    """Return a threshold that `value` does not reach, also in the kernel's float32."""
    return max(float(np.nextafter(np.float32(value), np.float32(np.inf))), value + 1e-6)


def last_lowest(values: np.ndarray) -> int:
    """Count the tokens that stood when a statistic that starts from 0 was last at its lowest."""
    return len(values) - int(np.append(values[::-1], 0).argmin())


class Detector(Plugin):
    """It alarms where `statistic` reaches `threshold`. `tau` overrides the default threshold."""

    mu0: float = Field(default=0.41, ge=0, le=1)
    lambda_: float = Field(default=0.5, gt=0, alias="lambda")
    delta: float = Field(default=0.05, gt=0, lt=1)
    tau: float | None = None

    needs: ClassVar[tuple[str, ...]] = ()  # the optional columns of `Scores` that it reads
    needs_baseline: ClassVar[bool] = True  # calibration spends traces on `mu0` and `adapted`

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

    @property
    def needs_plain(self) -> bool:
        return not set(PLAIN_SCORES).isdisjoint(self.needs)

    @property
    def objection(self) -> str | None:
        """Say what it lacks before it can watch a trace, if anything."""
        return None

    def require_ready(self) -> None:
        if self.objection:
            raise UsageError(f"detector={self.name} {self.objection}")

    def default_threshold(self) -> float:
        return math.log(1 / self.delta)

    def adapted(self, healthy: Sequence[Scores]) -> Self:
        """Fit any settings of its own, from the traces that calibration fits `mu0` on."""
        return self

    def guessed(self, max_new_tokens: int) -> Self:
        """Guess the settings for that token budget, when there is nothing to calibrate on."""
        return self

    @abstractmethod
    def statistic(self, scores: Scores) -> np.ndarray:
        """Return one value for each token, from that token and those before it alone."""

    def change_point(self, scores: Scores) -> int:
        """Return how many tokens came before the trouble, after an alarm at the last token."""
        return last_lowest(self.replayed(scores))

    def earliest_change_point(self, scores: Scores) -> int:
        """However the trace goes on, no change point lies before this. A last lowest never moves
        back. Streams rely on it for the built-in detectors alone."""
        return self.change_point(scores)

    def replayed(self, scores: Scores) -> np.ndarray:
        """Return the statistic as decoding sees it, where `cusum` and `log_e` follow it."""
        if not type(self).__module__.startswith(__package__):  # No built-in one reads them.
            cusum, log_e = self.sums(scores)
            scores = replace(scores, cusum=cusum, log_e=log_e)
        return self.checked(self.statistic(scores), len(scores))

    def checked(self, statistic: np.ndarray, count: int) -> np.ndarray:
        """Check the values and make them floats, so that a threshold is never rounded."""
        values = np.asarray(statistic)
        if values.shape != (count,):
            raise UsageError(f"detector={self.name} gave {values.size} values for {count} tokens")
        values = values if values.dtype.kind == "f" else values.astype(float)
        if np.isnan(values).any():
            raise UsageError(f"detector={self.name} gave NaN at token {np.isnan(values).argmax()}")
        return values

    def sums(self, scores: Scores, mu0: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Return the CUSUM and log E under this detector's `lambda`, and its `mu0` unless given."""
        baseline = np.full(len(scores), self.mu0 if mu0 is None else mu0, np.float32)
        return accumulate(
            scores.a, scores.forced, scores.resets, baseline, np.float32(self.lambda_)
        )
