"""The paired test and the intervals. Both take the item as the unit."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import stats

from ecusum_fast.evaluation.jobs.rates import Z

RESAMPLES = 5000


def mcnemar(fixed: int, broken: int) -> float:
    """Return the exact two-sided p-value."""
    return float(stats.binomtest(fixed, fixed + broken).pvalue) if fixed + broken else 1.0


def difference_interval(gains: np.ndarray) -> dict[str, float]:
    """Bound a paired difference of rates, by Bonett and Price: a normal interval, after adding
    one item that gained and one that lost. So it has a width even where nothing changed."""
    value, padded = float(gains.mean()), np.append(gains, [1.0, -1.0])
    centre, margin = float(padded.mean()), Z * float(padded.std()) / len(padded) ** 0.5
    low, high = max(-1.0, centre - margin), min(1.0, centre + margin)
    return {"value": value, "low": min(low, value), "high": max(high, value)}


def _mean(values: np.ndarray, axis: int = -1) -> np.ndarray:
    return values.mean(axis=axis)


def relative_change(new: np.ndarray, old: np.ndarray, axis: int = -1) -> np.ndarray:
    return new.sum(axis=axis) / np.maximum(old.sum(axis=axis), 1e-9) - 1


def interval(
    *columns: Sequence[float] | np.ndarray, statistic: Callable[..., np.ndarray] = _mean
) -> dict[str, float]:
    """Return a 95% percentile bootstrap interval. Each column has one value for each item."""
    data = [np.asarray(column, float) for column in columns]
    value = low = high = float(statistic(*data))
    if len(data[0]) > 1:
        options = {"n_resamples": RESAMPLES, "batch": 250, "paired": True, "method": "percentile"}
        result = stats.bootstrap(data, statistic, rng=np.random.default_rng(0), **options)
        low, high = map(float, result.confidence_interval)
    return {"value": value, "low": low, "high": high}
