"""Fit `mu0` and `tau` on healthy traces."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from pydantic import Field

from ecusum_fast.calibration.rank import conformal_threshold, traces_needed
from ecusum_fast.errors import UsageError
from ecusum_fast.monitor.detectors import Detector
from ecusum_fast.monitor.quality import Labelled
from ecusum_fast.monitor.rescoring import Replays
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


def healthy_needed(detector: Detector) -> int:
    """The fewest healthy traces, each of another item, that conformal calibration takes."""
    return traces_needed(detector.delta) + detector.needs_baseline


def peak(detector: Detector, trace: Labelled) -> float:
    return float(detector.replayed(trace.scores).max(initial=0))


def _drawn_scores(traces: Sequence[Labelled]) -> np.ndarray:
    return np.concatenate([trace.scores.a[~trace.scores.forced] for trace in traces])


def shuffled_items(traces: Sequence[Labelled], random: np.random.Generator) -> list[list[Labelled]]:
    """Samples of one problem stay together."""
    items = defaultdict(list)
    for trace in traces:
        items[trace.item_id].append(trace)
    groups = list(items.values())
    return [groups[index] for index in random.permutation(len(groups))]


def _split(
    healthy: list[Labelled], detector: Detector, fitting: Fitting
) -> tuple[list[Labelled], list[Labelled]]:
    """The traces for `mu0`, and those for `tau`."""
    if fitting.method == "quantile":
        return healthy, []
    if not detector.needs_baseline:
        return [], healthy
    first, rest, needed = list[Labelled](), list[Labelled](), traces_needed(detector.delta)
    for group in shuffled_items(healthy, np.random.default_rng(fitting.seed)):
        wants_more = not first or len(first) < fitting.fit_fraction * len(healthy)
        fits = wants_more and len(healthy) - len(first) - len(group) >= needed
        (first if fits else rest).extend(group)
    return first, rest


def fit(
    traces: Sequence[Labelled], detector: Detector, fitting: Fitting, replays: Replays | None = None
) -> Fit:
    """`replays` spares repeated fits from replaying the same statistic."""
    healthy = [trace for trace in traces if trace.healthy and len(trace.scores)]
    conformal = fitting.method == "conformal"
    needed = healthy_needed(detector) if conformal else 1
    first, rest = _split(healthy, detector, fitting)
    if len(healthy) < needed or (detector.needs_baseline and not first):
        reason = f" (at delta={detector.delta}, {traces_needed(detector.delta)} for tau"
        reason += " and another item's for mu0)" if detector.needs_baseline else ")"
        wrong = any(not (trace.healthy or trace.truncated) for trace in traces)
        wider = ", or count every trace that ends as healthy with healthy=finished" if wrong else ""
        raise UsageError(
            f"{fitting.method} calibration needs at least {needed} healthy traces"
            f"{reason if conformal else ''}, and {len(healthy)} of these {len(traces)} are. "
            f"Decode more problems{wider}."
        )
    if first:
        mu0 = float(np.quantile(_drawn_scores(first), fitting.quantile))
        detector = detector.changed(mu0=mu0).adapted([trace.scores for trace in first])
    tau = detector.threshold
    if conformal:
        peaks = [
            float(replays.highest(detector, trace.scores)[-1].clip(0))
            if replays
            else peak(detector, trace)
            for trace in rest
        ]
        tau = conformal_threshold(peaks, detector.delta)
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
