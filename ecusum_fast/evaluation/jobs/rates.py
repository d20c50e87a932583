"""Rates with their 95% intervals. The item is the unit, since its samples are not independent."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from statistics import NormalDist
from typing import Any

import numpy as np

from ecusum_fast.traces.schema import Outcome

Z = NormalDist().inv_cdf(0.975)

Seeds = Sequence[Sequence[Outcome]]
"""A run's outcomes, for each of its seeds."""


def by_item(outcomes: Sequence[Outcome]) -> list[list[Outcome]]:
    """Return each item's outcomes, in the order of the ids."""
    items = defaultdict(list)
    for outcome in outcomes:
        items[outcome.item_id].append(outcome)
    return [items[name] for name in sorted(items)]


def item_means(seeds: Seeds, metric: Callable[[Outcome], Any]) -> dict[str, float]:
    """Return each item's mean, by its id, over the samples whose metric is not None."""
    items = by_item([each for outcomes in seeds for each in outcomes if metric(each) is not None])
    return {samples[0].item_id: sum(map(metric, samples)) / len(samples) for samples in items}


def item_values(seeds: Seeds, metric: Callable[[Outcome], Any]) -> np.ndarray:
    return np.array([*item_means(seeds, metric).values()])


def rate_interval(values: np.ndarray, trials: float) -> dict[str, float]:
    """Wilson's interval for the mean of the items' rates, which rest on `trials` trials in all.

    Its sample size is the one that explains the spread among the items (Kish's effective size): at
    least their count, which is also taken where the rate is 0 or 1, and at most `trials`.
    """
    rate, count = min(1.0, float(values.mean())), len(values)
    size, most = float(count), rate * (1 - rate)
    if most > 1e-12 and count > 1:
        size = max(size, min(trials, count * most / max(float(values.var()), 1e-12)))
    centre = rate + Z**2 / (2 * size)
    margin = Z * (most / size + Z**2 / (4 * size**2)) ** 0.5
    low, high = ((centre + side * margin) / (1 + Z**2 / size) for side in (-1, 1))
    return {"value": rate, "low": min(max(low, 0.0), rate), "high": max(min(high, 1.0), rate)}
