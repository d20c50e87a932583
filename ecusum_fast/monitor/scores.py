"""The monitor's view of one trace."""

from dataclasses import dataclass

import numpy as np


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

    def __len__(self) -> int:
        return len(self.a)
