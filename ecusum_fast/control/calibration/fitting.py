"""Fit `mu0` and `tau` on healthy traces."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from pydantic import Field

from ecusum_fast.control.calibration.rank import threshold_over_items, traces_needed
from ecusum_fast.errors import UsageError
from ecusum_fast.monitor.detectors import Detector, Length
from ecusum_fast.monitor.quality import Labelled
from ecusum_fast.monitor.rescoring import Replays
from ecusum_fast.settings.base import Settings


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
    """Return the fewest healthy traces, each of another item, that conformal calibration takes."""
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
    """Return the traces for `mu0`, and those for `tau`."""
    if fitting.method == "quantile":
        return healthy, []
    if not detector.needs_baseline:
        return [], healthy
    first, rest, needed = list[Labelled](), list[Labelled](), traces_needed(detector.delta)
    items = shuffled_items(healthy, np.random.default_rng(fitting.seed))
    for taken, group in enumerate(items, start=1):
        wants_more = not first or len(first) < fitting.fit_fraction * len(healthy)
        (first if wants_more and len(items) - taken >= needed else rest).extend(group)
    return first, rest


def require_healthy(traces: Sequence[Labelled], needed: int, purpose: str) -> None:
    """Refuse traces in which fewer items than that have a healthy one, and name the remedy."""
    healthy = [trace for trace in traces if trace.healthy and len(trace.scores)]
    if (items := len({trace.item_id for trace in healthy})) >= needed:
        return
    truncated = sum(trace.truncated for trace in traces)
    remedy = "Decode more problems"
    if 2 * truncated > len(traces):
        remedy = f"{truncated} ran out of tokens, so raise the limit, sampling.max_new_tokens"
    if len(healthy) + truncated < len(traces):
        remedy += ", or count every trace that ends as healthy with healthy=finished"
    samples = f", but they are samples of only {items} items" * (items < len(healthy))
    raise UsageError(
        f"{purpose} needs at least {needed} healthy traces, each of another item, and "
        f"{len(healthy)} of these {len(traces)} are healthy{samples}. {remedy}."
    )


def fit(
    traces: Sequence[Labelled], detector: Detector, fitting: Fitting, replays: Replays | None = None
) -> Fit:
    """`replays` spares repeated fits from replaying the same statistic."""
    healthy = [trace for trace in traces if trace.healthy and len(trace.scores)]
    conformal = fitting.method == "conformal"
    purpose = f"conformal calibration at delta={detector.delta}" if conformal else "calibration"
    require_healthy(traces, healthy_needed(detector) if conformal else 1, purpose)
    first, rest = _split(healthy, detector, fitting)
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
        tau = threshold_over_items((trace.item_id for trace in rest), peaks, detector.delta)
    return Fit(detector.changed(tau=tau), len(first), rest)


def distributions(traces: Sequence[Labelled], detector: Detector) -> dict[str, Any]:
    """Return what a report draws of healthy and bad traces: a histogram of `a`, and the peaks."""
    result = {}
    for name, wanted in ("healthy", True), ("bad", False):
        if group := [trace for trace in traces if trace.healthy == wanted]:
            peaks = np.sort([peak(detector, trace) for trace in group])
            result[name] = {
                "histogram": np.histogram(_drawn_scores(group), 50, (0, 1))[0].tolist(),
                "peaks": peaks[:: -(-len(peaks) // 500)].round(4).tolist(),
            }
    return result


def length_cap(traces: Sequence[Labelled], delta: float) -> Length | None:
    """Fit a cap on healthy traces by the same rank. It is None if they are too few."""
    items = [trace.item_id for trace in traces]
    if len(set(items)) < traces_needed(delta):
        return None
    return Length(tau=threshold_over_items(items, (len(t.scores) for t in traces), delta))
