"""Test the whole calibration on random splits, beside a length cap that is calibrated alike."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ecusum_fast.control.calibration.fitting import (
    Fitting,
    fit,
    healthy_needed,
    length_cap,
    require_healthy,
    shuffled_items,
)
from ecusum_fast.monitor.detectors import Detector
from ecusum_fast.monitor.quality import Labelled, assess
from ecusum_fast.monitor.rescoring import Replays

_KEYS = "false_alarm_rate", "recall", "runaway_recall", "runaway_share_saved"
_NAMES = "detector", "length_baseline"
_SAVED = "runaway_share_saved"


def _assess(alarms: np.ndarray, traces: Sequence[Labelled]) -> dict[str, Any]:
    lengths, healthy = [len(t.scores) for t in traces], [t.healthy for t in traces]
    truncated = np.array([t.truncated for t in traces], bool)
    return assess(alarms, np.array(lengths), np.array(healthy, bool), truncated)


def _known(values: Sequence[float | None]) -> list[float]:
    return [value for value in values if value is not None]


def known_mean(values: Sequence[float | None]) -> float | None:
    return float(np.mean(known)) if (known := _known(values)) else None


def known_range(values: Sequence[float | None]) -> dict[str, float] | None:
    if not (known := _known(values)):
        return None
    return dict(zip(("low", "high"), np.percentile(known, [2.5, 97.5]).tolist(), strict=True))


def validate(
    traces: Sequence[Labelled],
    detector: Detector,
    fitting: Fitting,
    splits: int,
    held_out: float = 1 / 3,
) -> dict[str, Any]:
    """Average the figures over random splits, which each hold out that share of healthy items.

    Bad traces enter no fit, so all are tested every time. `intervals` hold 95% of the splits. For
    a saving, each split also resamples the items of the runaways.
    """
    needed = healthy_needed(detector) if fitting.method == "conformal" else 1
    purpose = f"with held_out={held_out:.2g} for splits={splits}, calibration"
    require_healthy(traces, math.ceil(needed / (1 - held_out) - 1e-9), purpose)
    random, resampling = (np.random.default_rng(seed) for seed in (fitting.seed, [fitting.seed, 1]))
    healthy, bad = ([t for t in traces if t.healthy == wanted] for wanted in (True, False))
    runaways, replays = shuffled_items([t for t in bad if t.truncated], resampling), Replays()
    results: dict[str, list[dict[str, Any]]] = {name: [] for name in _NAMES}
    leads = []
    for _ in range(splits):
        items = shuffled_items(healthy, random)
        held = math.ceil(len(items) * held_out - 1e-9)
        train = [trace for group in items[held:] for trace in group]
        test = [trace for group in items[:held] for trace in group] + bad
        fitted = fit(train, detector, fitting.changed(seed=int(random.integers(2**32))), replays)
        cap = length_cap(fitted.threshold_traces or train, detector.delta)
        contenders = [fitted.detector, cap] if cap else [fitted.detector]
        drawn = resampling.integers(max(1, len(runaways)), size=len(runaways))
        again = [trace for index in drawn for trace in runaways[index]]
        for rows, contender in zip(results.values(), contenders, strict=False):
            alarms = {id(t): replays.first_alarm(contender, t.scores) for t in test}
            whole, resampled = (
                _assess(np.array([alarms[id(t)] for t in group], int), group)
                for group in (test, again)
            )
            rows.append(whole | {"resampled": resampled[_SAVED]})
        if len(contenders) > 1 and again:
            ours, capped = (results[name][-1] for name in _NAMES)
            leads.append([(ours[k] or 0) - (capped[k] or 0) for k in (_SAVED, "resampled")])

    summary: dict[str, Any] = {"splits": splits, "held_out": held_out}
    for name, rows in results.items():
        spreads = {"false_alarm_rate": "false_alarm_rate", _SAVED: "resampled"}
        summary[name] = {key: known_mean([row[key] for row in rows]) for key in _KEYS}
        summary.setdefault("intervals", {})[name] = {
            key: known_range([row[source] for row in rows]) for key, source in spreads.items()
        }
    summary["intervals"]["lead"] = known_range([lead[1] for lead in leads])
    return summary | {"lead": known_mean([lead[0] for lead in leads])}
