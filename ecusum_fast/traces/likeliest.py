"""What `sampling.logprobs` keeps of each position: the model's own, plain softmax."""

from typing import NamedTuple

import numpy as np


class Likeliest(NamedTuple):
    """No temperature, penalty or cut enters these. A short list ends in -1 and -inf.

    While decoding they are held as rows of floats, with the three side by side.
    """

    plain_logprob: np.ndarray  # [tokens], of the token that stands there
    top_ids: np.ndarray  # [tokens, listed], the likeliest first
    top_logprobs: np.ndarray

    @classmethod
    def of(cls, rows: np.ndarray) -> "Likeliest":
        ids, logprobs = np.hsplit(rows[:, 1:], 2)
        return cls(rows[:, 0].copy(), ids.astype(np.int32), logprobs.copy())

    def rows(self) -> np.ndarray:
        return np.column_stack(self).astype(np.float32)


def forced_row(token: int, listed: int) -> list[float]:
    """An injected token was certain."""
    return [0.0, token, *[-1] * (listed - 1), 0.0, *[-np.inf] * (listed - 1)]
