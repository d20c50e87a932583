"""A verdict on a candidate from its items' gains, which may be looked at after every item.

An item's gain is the candidate's accuracy on it less the reference's, from -1 to 1. Early looks
spend a fifth of the risk `delta`, and the look at all items spends the rest.
"""

import hashlib
import math
from collections.abc import Iterable
from statistics import NormalDist
from typing import Literal, NamedTuple

import numpy as np
from scipy.optimize import brentq

Name = Literal["worse", "better", "no_worse", "undecided"]
_EARLY_SHARE = 0.2
_BETS = np.linspace(0.05, 0.95, 10)[:, None]  # the shares of its wealth that each bettor stakes
_MOST_NEEDED = 10**7


def audit_order(item_ids: Iterable[str], seed: int) -> list[str]:
    """Shuffle the ids. An item's place among others depends on nothing but the seed and the ids."""

    def lot(item_id: str) -> bytes:
        return hashlib.sha256(f"{seed}:{item_id}".encode(errors="backslashreplace")).digest()

    return sorted(item_ids, key=lot)


def _log_returns(gains: np.ndarray, mean: float) -> np.ndarray:
    """Return [bettors, items], for bets that the gains lie above `mean` on average."""
    return np.log1p(_BETS * (gains - mean) / (1 + mean))


def _log_evidence(log_wealth: np.ndarray) -> np.ndarray:
    """The bettors' mean wealth is an e-process, so Ville's inequality lets one stop at any time."""
    top = log_wealth.max(axis=0)
    return top + np.log(np.exp(log_wealth - top).mean(axis=0))


def _lowest_mean(gains: np.ndarray, level: float) -> float:
    """Return the mean at and below which the evidence reaches that level."""

    def excess(mean: float) -> float:
        return float(_log_evidence(_log_returns(gains, mean).sum(axis=1))) - level

    return brentq(excess, -1 + 1e-9, 1) if excess(-1 + 1e-9) > 0 else -1.0


def _named(low: float, high: float, margin: float) -> Name:
    if high < 0:
        return "worse"
    return "better" if low > 0 else "no_worse" if low > -margin else "undecided"


class Verdict(NamedTuple):
    name: Name
    difference: dict[str, float]  # `value`, `low` and `high`
    items_used: int
    items_needed: int | None = None  # in all, to decide one that is undecided


class Judge:
    """It takes one candidate's gains in the audit's order. `delta` is this candidate's share."""

    def __init__(self, margin: float, delta: float) -> None:
        self._margin = margin
        self._level = math.log(2 / (_EARLY_SHARE * delta))
        self._z = NormalDist().inv_cdf(1 - (1 - _EARLY_SHARE) * delta / 2)
        self._log_wealth = np.zeros((2, len(_BETS), 1))  # on a loss, and on one under the margin
        self.gains: list[float] = []
        self.certain_after: int | None = None  # items

    def add(self, gains: Iterable[float]) -> None:
        new, before = np.fromiter(gains, float), len(self.gains)
        self.gains += new.tolist()
        if self.certain_after is None and len(new):
            returns = np.stack([_log_returns(-new, 0), _log_returns(new, -self._margin)])
            wealth = self._log_wealth + returns.cumsum(axis=2)
            self._log_wealth = wealth[..., -1:]
            is_certain = (_log_evidence(wealth.swapaxes(0, 1)) > self._level).any(axis=0)
            if is_certain.any():
                self.certain_after = before + int(is_certain.argmax()) + 1

    def early_verdict(self) -> Verdict:
        """Return the verdict on the items after which it was certain."""
        assert self.certain_after
        gains = np.array(self.gains[: self.certain_after])
        low, high = _lowest_mean(gains, self._level), -_lowest_mean(-gains, self._level)
        difference = {"value": float(gains.mean()), "low": low, "high": high}
        return Verdict(_named(low, high, self._margin), difference, len(gains))

    def last_verdict(self) -> Verdict:
        """Return the verdict on all items. An early one stands if this look cannot decide."""
        gains = np.array(self.gains)
        mean, square = float(gains.mean()), float((gains**2).mean())
        low, high = self._interval(mean, square, len(gains))
        name, needed = _named(low, high, self._margin), None
        if name == "undecided" and self.certain_after:
            name = self.early_verdict().name
        elif name == "undecided":
            needed = self._items_needed(mean, square)
        difference = {"value": mean, "low": low, "high": high}
        return Verdict(name, difference, self.certain_after or len(gains), needed)

    def _interval(self, mean: float, square: float, count: int) -> tuple[float, float]:
        """It is the normal interval, after adding z²/2 items that gained and as many that lost.

        With fewer, a run in which no item happened to change would clear a real loss too often.
        """
        padded = count + self._z**2
        centre = mean * count / padded
        variance = (square * count + self._z**2) / padded - centre**2
        reach = self._z * math.sqrt(variance / padded)
        return min(mean, max(-1.0, centre - reach)), max(mean, min(1.0, centre + reach))

    def _items_needed(self, mean: float, square: float) -> int | None:
        """Return how many items like these would decide, rounded up to two digits."""
        count = len(self.gains)
        while _named(*self._interval(mean, square, count), self._margin) == "undecided":
            step = 10 ** max(0, len(str(count)) - 2)
            if (count := (count // step + 1) * step) > _MOST_NEEDED:
                return None
        return count
