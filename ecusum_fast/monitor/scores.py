"""The monitor's view of one trace."""

from dataclasses import dataclass

import numpy as np

from ecusum_fast.errors import UsageError

SCORES = "entropy", "logprob", "u", "r", "a", "cusum", "log_e"
"""Each drawn token comes with these values, in this order."""


@dataclass(frozen=True)
class Scores:
    """One value for each token, as the live kernel would record it.

    `resets` holds the positions at which a backtrack set the CUSUM to 0. `entropy` and `logprob`
    are None for a trace that came without them.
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

    def __len__(self) -> int:
        return len(self.a)

    def required(self, name: str) -> np.ndarray:
        if (column := getattr(self, name)) is None:
            raise UsageError(f"this detector needs {name}, which the trace came without")
        return column

    def first(self, count: int) -> "Scores":
        """A view of the first `count` tokens."""
        columns = {k: None if v is None else v[:count] for k, v in vars(self).items()}
        return Scores(**columns | {"resets": self.resets[self.resets <= count]})  # type: ignore[arg-type]
