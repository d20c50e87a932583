"""The conformal rank, on which every calibrated bound rests."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from fractions import Fraction

from ecusum_fast.monitor.detectors.base import just_above


def traces_needed(delta: float) -> int:
    """Return the least m with m >= 1 / delta - 1, in exact arithmetic."""
    return math.ceil(1 / Fraction(str(delta)) - 1)


def threshold_over_items(items: Iterable[str], peaks: Iterable[float], delta: float) -> float:
    """Return a threshold just above `rank_over_items`. Each peak is that of a sample of an item."""
    return just_above(rank_over_items(grouped(items, peaks), delta))


def smallest_delta(items: int) -> float:
    """Return the smallest delta that so many items allow, rounded up to two digits."""
    scale = 10 ** (1 + len(str(items + 1)))
    return math.ceil(Fraction(scale, items + 1)) / scale


def grouped(items: Iterable[str], values: Iterable[float]) -> list[list[float]]:
    groups = defaultdict(list)
    for item, value in zip(items, values, strict=True):
        groups[item].append(value)
    return list(groups.values())


def rank_over_items(groups: Sequence[Sequence[float]], delta: float) -> float:
    """Return a value that a sample of a new item passes with probability at most `delta`.

    Each of the m items weighs 1, shared among its samples, and the value is the smallest with a
    weight of (m + 1)(1 - delta) at or below it. With one sample each, that is the usual rank. With
    more, the bound holds however alike they are (Lee, Barber and Willett, arXiv 2306.06342).
    """
    unit = math.lcm(*map(len, groups))
    wanted = (len(groups) + 1) * (1 - Fraction(str(delta))) * unit
    for value, weight in sorted((v, unit // len(group)) for group in groups for v in group):
        if (wanted := wanted - weight) <= 0:
            return value
    raise ValueError(f"{len(groups)} items are too few for delta={delta}")
