"""The log-probability martingale: M += ln p(w) + H, against the band c sqrt(2 t ln(2 / delta)).

Its increments have mean 0 under the model's own sampling, so it is blind to confident loops. The
statistic is |M| over the band at c = 1, and `tau` is c.
"""

import math
from typing import Any

import numpy as np

from ecusum_fast.kernels.support.jit import kernel
from ecusum_fast.monitor.detectors.incremental import Incremental
from ecusum_fast.monitor.scores import Scores


@kernel()
def _advance(
    entropy: Any,
    logprob: Any,
    forced: Any,
    start: int,
    end: int,
    values: Any,
    delta: float,
    sums: Any,
) -> None:
    """`sums[count]` holds M and the number of drawn tokens, after that many tokens."""
    for t in range(start, end):
        given = forced[t] or logprob[t] == -np.inf  # This sampler did not draw it.
        level = sums[t + 1, 0] = sums[t, 0] + (0 if given else logprob[t] + entropy[t])
        drawn = sums[t + 1, 1] = sums[t, 1] + (not given)
        values[t] = abs(level) / math.sqrt(2 * max(drawn, 1) * math.log(2 / delta))


class Martingale(Incremental):
    name: str = "martingale"
    needs = ("entropy", "logprob")

    def default_threshold(self) -> float:
        return 1.0

    def memory(self, length: int) -> np.ndarray:
        return np.zeros((length + 1, 2))

    def advance(
        self, scores: Scores, start: int, end: int, values: np.ndarray, memory: Any
    ) -> None:
        columns = scores.required("entropy"), scores.required("logprob"), scores.forced
        _advance(*columns, start, end, values, self.delta, memory)
