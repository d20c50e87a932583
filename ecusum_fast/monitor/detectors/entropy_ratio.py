"""The mean entropy of the last tokens over the mean so far (after RPDI, arXiv 2603.14251)."""

from typing import Any

import numpy as np
from pydantic import Field

from ecusum_fast.kernels.support.jit import kernel
from ecusum_fast.monitor.detectors.base import just_above, last_lowest
from ecusum_fast.monitor.detectors.incremental import Incremental
from ecusum_fast.monitor.scores import Scores


@kernel()
def _advance(entropy: Any, start: int, end: int, values: Any, window: int, totals: Any) -> None:
    for count in range(start + 1, end + 1):
        total = totals[count] = totals[count - 1] + entropy[count - 1]
        recent = min(count, window)
        local = (total - totals[count - recent]) / recent
        values[count - 1] = local / (total / count) if total > 0 else 1.0


class EntropyRatio(Incremental):
    name: str = "entropy_ratio"
    window: int = Field(default=512, ge=1)
    ratio: float = Field(default=2.0, gt=0)
    needs = ("entropy",)

    def default_threshold(self) -> float:
        return just_above(self.ratio)

    def memory(self, length: int) -> np.ndarray:
        return np.zeros(length + 1)

    def advance(
        self, scores: Scores, start: int, end: int, values: np.ndarray, memory: Any
    ) -> None:
        _advance(scores.required("entropy"), start, end, values, self.window, memory)

    def change_point(self, scores: Scores) -> int:
        """Return where the ratio last stood at 1 or below."""
        return last_lowest(np.maximum(self.statistic(scores) - 1, 0))
