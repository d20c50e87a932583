"""The most back-to-back copies of one block that end at a token, as other engines check."""

from typing import Any, Self

import numpy as np
from pydantic import Field, model_validator

from ecusum_fast.kernels.support.jit import kernel
from ecusum_fast.monitor.detectors.incremental import Incremental
from ecusum_fast.monitor.scores import Scores


@kernel()
def _advance(
    tokens: Any,
    forced: Any,
    resets: Any,
    start: int,
    end: int,
    values: Any,
    shortest: int,
    runs: Any,
) -> None:
    """`runs[size]` counts the latest tokens that equal those `size` before; `runs[0]`, all seen."""
    if runs[0] != start:
        for size in range(shortest, len(runs)):
            t = start - 1
            while t >= size and tokens[t] == tokens[t - size]:
                t -= 1
            runs[size] = start - 1 - t
    runs[0] = end
    for t in range(start, end):
        copies = 1
        for size in range(shortest, min(len(runs), t + 1)):
            runs[size] = runs[size] + 1 if tokens[t] == tokens[t - size] else 0
            if runs[size] >= copies * size:
                copies = 1 + runs[size] // size
        values[t] = copies if not forced[t] else 1 if t == 0 or t in resets else values[t - 1]


class Cycle(Incremental):
    name: str = "cycle"
    shortest: int = Field(default=4, ge=1)
    longest: int = Field(default=128, ge=1, le=4096)
    copies: int = Field(default=3, ge=2)
    needs_baseline = False

    @model_validator(mode="after")
    def _some_block_fits(self) -> Self:
        if self.shortest > self.longest:
            raise ValueError("shortest must not exceed longest")
        return self

    def default_threshold(self) -> float:
        return self.copies

    def memory(self, length: int) -> np.ndarray:
        return np.zeros(self.longest + 1, np.int64)

    def advance(
        self, scores: Scores, start: int, end: int, values: np.ndarray, memory: Any
    ) -> None:
        columns = scores.required("token_ids"), scores.forced, scores.resets
        _advance(*columns, start, end, values, self.shortest, memory)

    def change_point(self, scores: Scores) -> int:
        """The end of the first copy."""
        runs = self._runs(scores)
        size = max(range(self.shortest, len(runs)), key=lambda size: runs[size] // size)
        return len(scores) - int(runs[size])

    def earliest_change_point(self, scores: Scores) -> int:
        return len(scores) - int(self._runs(scores)[self.shortest :].max())

    def _runs(self, scores: Scores) -> np.ndarray:
        runs = self.memory(count := len(scores))
        self.advance(scores, 0, count, np.empty(count), runs)
        return runs
