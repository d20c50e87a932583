"""Fit `mu0` and `tau` on healthy traces."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, Literal

import numpy as np
from pydantic import Field

from ecusum_fast.errors import UsageError
from ecusum_fast.monitor.detectors import Detector, Length
from ecusum_fast.monitor.detectors.base import just_above
from ecusum_fast.monitor.quality import Labelled, assess
from ecusum_fast.monitor.rescoring import first_alarms
from ecusum_fast.settings import Settings


class Fitting(Settings):
    method: Literal["conformal", "quantile"] = "conformal"
    quantile: float = Field(default=0.9, gt=0, lt=1)
    fit_fraction: float = Field(default=0.5, gt=0, lt=1)  # of the healthy traces, for mu0
    seed: int = Field(default=0, ge=0)


@dataclass(frozen=True)
class Fit:
    detector: Detector
    fit_traces: int
    threshold_traces: list[Labelled]


def traces_needed(delta: float) -> int:
    """m >= 1 / delta - 1, in exact arithmetic."""
    return math.ceil(1 / Fraction(str(delta)) - 1)


def conformal_threshold(peaks: Sequence[float], delta: float) -> float:
    """Just above the ceil((m + 1)(1 - delta))-th smallest of m peaks."""
    rank = math.ceil((len(peaks) + 1) * (1 - Fraction(str(delta))))
    return just_above(sorted(peaks)[rank - 1])


def peak(detector: Detector, trace: Labelled) -> float:
    return float(detector.statistic(trace.scores).max(initial=0))


def _drawn_scores(traces: Sequence[Labelled]) -> np.ndarray:
    return np.concatenate([trace.scores.a[~trace.scores.forced] for trace in traces])


def _shuffled_items(
    traces: Sequence[Labelled], random: np.random.Generator
) -> list[list[Labelled]]:
    """Samples of one problem stay together."""
    items = defaultdict(list)
    for trace in traces:
        items[trace.item_id].append(trace)
    groups = list(items.values())
    return [groups[index] for index in random.permutation(len(groups))]


def fit(traces: Sequence[Labelled], detector: Detector, fitting: Fitting) -> Fit:
    healthy = [trace for trace in traces if trace.healthy and len(trace.scores)]
    conformal = fitting.method == "conformal"
    needed = traces_needed(detector.delta) if conformal else 0
    first, rest = healthy, list[Labelled]()
    if conformal:
        first, rest = [], []
        for group in _shuffled_items(healthy, np.random.default_rng(fitting.seed)):
            wants_more = not first or len(first) < fitting.fit_fraction * len(healthy)
            fits = wants_more and len(healthy) - len(first) - len(group) >= needed
            (first if fits else rest).extend(group)
    if not first:
        reason = f" (at delta={detector.delta}, {needed} for tau and another item's for mu0)"
        raise UsageError(
            f"{fitting.method} calibration needs at least {needed + 1} healthy traces"
            f"{reason if conformal else ''}, and {len(healthy)} of these {len(traces)} are. "
            "Decode more problems, or count every trace that ends as healthy with healthy=finished."
        )
    mu0 = float(np.quantile(_drawn_scores(first), fitting.quantile))
    detector = detector.changed(mu0=mu0).adapted([trace.scores for trace in first])
    tau = detector.threshold
    if conformal:
        tau = conformal_threshold([peak(detector, trace) for trace in rest], detector.delta)
    return Fit(detector.changed(tau=tau), len(first), rest)


def distributions(traces: Sequence[Labelled], detector: Detector) -> dict[str, Any]:
    """What a report draws: for healthy and bad traces, a histogram of `a` and the traces' peaks."""
    result = {}
    for name, wanted in ("healthy", True), ("bad", False):
        if group := [trace for trace in traces if trace.healthy == wanted]:
            peaks = np.sort([peak(detector, trace) for trace in group])
            result[name] = {
                "histogram": np.histogram(_drawn_scores(group), 50, (0, 1))[0].tolist(),
                "peaks": peaks[:: -(-len(peaks) // 500)].round(4).tolist(),
            }
    return result


def validate(
    traces: Sequence[Labelled], detector: Detector, fitting: Fitting, splits: int
) -> dict[str, Any]:
    """Mean figures over random splits, for the detector and for a conformal length cap.

    Each split holds out a third of the healthy items, and fits on the others. Bad traces enter no
    fit, so all of them are tested every time.
    """
    random = np.random.default_rng(fitting.seed)
    healthy, bad = ([t for t in traces if t.healthy == wanted] for wanted in (True, False))
    results: dict[str, list[dict[str, Any]]] = {"detector": [], "length_baseline": []}
    for _ in range(splits):
        items = _shuffled_items(healthy, random)
        held = -(-len(items) // 3)
        train = [trace for group in items[held:] for trace in group]
        test = [trace for group in items[:held] for trace in group] + bad
        try:
            fitted = fit(train, detector, fitting.changed(seed=int(random.integers(2**32))))
        except UsageError as error:
            raise UsageError(f"with a third held out for splits={splits}, {error}") from None
        lengths = [len(trace.scores) for trace in fitted.threshold_traces or train]
        contenders = [fitted.detector]
        if len(lengths) >= traces_needed(detector.delta):
            contenders.append(Length(tau=conformal_threshold(lengths, detector.delta)))
        alarms = np.array([first_alarms(contenders, trace.scores) for trace in test]).T
        labels = [
            [len(t.scores) for t in test],
            [t.healthy for t in test],
            [t.truncated for t in test],
        ]
        for rows, positions in zip(results.values(), alarms, strict=False):
            rows.append(assess(positions, *map(np.array, labels)))

    def mean(rows: list[dict[str, Any]], key: str) -> float | None:
        values = [row[key] for row in rows if row[key] is not None]
        return float(np.mean(values)) if values else None

    keys = "false_alarm_rate", "recall", "runaway_recall", "runaway_share_saved"
    means = {name: {key: mean(rows, key) for key in keys} for name, rows in results.items()}
    return {"splits": splits, **means}
