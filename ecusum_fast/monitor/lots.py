"""The chances that make alarms by lot as frequent and as late as a detector's.

A lot for position t alarms only if the sequence lasts that long. So each of the detector's alarms
becomes a lot whose chance is 1 over the number of sequences that last beyond its position.
"""

import numpy as np


def chances_among(waits: np.ndarray, lengths: np.ndarray, sequences: int) -> np.ndarray:
    """Return the chance of each alarm's lot, where `lengths` are of sequences left alone.

    The alarms came among `sequences` others, and `waits` are their positions, ascending. Where the
    chances would pass 1 in all, the latest lots give way, since they alarm least often.
    """
    lasting = len(lengths) - np.searchsorted(np.sort(lengths), waits, side="right")
    wanted = len(lengths) / sequences / np.maximum(lasting, 1)
    return np.diff(np.minimum(wanted.cumsum(), 1), prepend=0)


def chances_by_hazard(waits: np.ndarray, calm_lengths: np.ndarray) -> np.ndarray:
    """Do the same where a remedy hid how long the alarmed sequences would have lasted.

    This is the Kaplan-Meier estimate. It takes them to last as long as others that came so far.
    `calm_lengths` are those of the sequences that never alarmed.
    """
    calm = len(calm_lengths) - np.searchsorted(np.sort(calm_lengths), waits, side="right")
    at_risk = calm + np.arange(len(waits), 0, -1)
    return -np.diff(np.cumprod(1 - 1 / at_risk), prepend=1)
