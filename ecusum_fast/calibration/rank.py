"""The conformal rank, on which every calibrated bound rests."""

import math
from collections.abc import Sequence
from fractions import Fraction

from ecusum_fast.monitor.detectors.base import just_above


def traces_needed(delta: float) -> int:
    """m >= 1 / delta - 1, in exact arithmetic."""
    return math.ceil(1 / Fraction(str(delta)) - 1)


def conformal_threshold(peaks: Sequence[float], delta: float) -> float:
    """Just above the ceil((m + 1)(1 - delta))-th smallest of m peaks."""
    rank = math.ceil((len(peaks) + 1) * (1 - Fraction(str(delta))))
    return just_above(sorted(peaks)[rank - 1])
