"""The monitor's view of one trace."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ecusum_fast.errors import UsageError

SCORES = "entropy", "logprob", "u", "r", "a", "cusum", "log_e"
"""Every trace has these values for each token."""
PLAIN_SCORES = "plain_entropy", "plain_logprob"
"""These are of the model's own softmax, with no temperature, penalty or cut. They are optional."""
ROW = *SCORES, *PLAIN_SCORES
"""Each drawn token comes with these values, in this order. Those not measured are 0."""


@dataclass(frozen=True)
class Scores:
    """One value for each token, as the live kernel would record it.

    `resets` holds the positions at which a backtrack set the CUSUM to 0, and `attempt` counts such
    backtracks, those in dropped text too. `key` tells the sequence from others. A column is None
    for a trace that came without it.
    """

    u: np.ndarray
    r: np.ndarray
    a: np.ndarray
    cusum: np.ndarray
    log_e: np.ndarray
    forced: np.ndarray
    resets: np.ndarray
    entropy: np.ndarray | None
    logprob: np.ndarray | None
    token_ids: np.ndarray | None = None
    plain_entropy: np.ndarray | None = None
    plain_logprob: np.ndarray | None = None
    prompt_ids: Sequence[int] = ()
    attempt: int = 0
    key: int = 0

    def __len__(self) -> int:
        return len(self.a)

    def required(self, name: str) -> np.ndarray:
        if (column := getattr(self, name)) is None:
            raise UsageError(f"this detector needs {name}, which the trace came without")
        return column

    def first(self, count: int) -> "Scores":
        """Return a view of the first `count` tokens."""
        columns: dict[str, Any] = {
            name: column[:count]
            for name in (*ROW, "forced", "token_ids")
            if (column := getattr(self, name)) is not None
        }
        return replace(self, **columns, resets=self.resets[self.resets <= count])
