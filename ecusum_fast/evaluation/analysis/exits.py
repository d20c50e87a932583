"""Accuracy against tokens: a curve for each rule of exit, replayed on one recorded run."""

from collections.abc import Iterator, Sequence
from statistics import fmean
from typing import Any

import numpy as np

from ecusum_fast.control.calibration.exits.recorded import Ending, Recorded
from ecusum_fast.control.calibration.exits.replay import (
    Alarm,
    BudgetReplay,
    Replay,
    figures,
    require_items,
)
from ecusum_fast.control.calibration.exits.section import require_probes
from ecusum_fast.control.calibration.rank import grouped, smallest_delta, traces_needed
from ecusum_fast.evaluation.analysis.statistics import (
    difference_interval,
    interval,
    relative_change,
)
from ecusum_fast.evaluation.jobs.rates import rate_interval
from ecusum_fast.monitor.detectors import Detector
from ecusum_fast.policies.exits.rules import PUBLISHED
from ecusum_fast.policies.exits.settings import Exit
from ecusum_fast.traces.trace import THINKING_BUDGET

GRID = 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.3  # of delta, to draw each curve through


def _point(traces: Sequence[Recorded], endings: Sequence[Ending]) -> dict[str, Any]:
    def by_item(values: Any) -> np.ndarray:
        return np.array(list(map(fmean, grouped((trace.item_id for trace in traces), values))))

    tokens, before = by_item(e.tokens for e in endings), by_item(t.tokens for t in traces)
    change = interval(tokens, before, statistic=relative_change)
    point = figures(traces, endings) | {"mean_tokens": fmean(e.tokens for e in endings)}
    ranges = {
        "tokens_saved": {"low": -change["high"], "high": -change["low"]},
        "answers_changed": rate_interval(by_item(e.changed for e in endings), len(traces)),
    }
    point["accuracy"] = None
    if point["accuracy_change"] is not None:
        right = by_item(ending.correct for ending in endings)
        point["accuracy"] = fmean(bool(ending.correct) for ending in endings)
        ranges["accuracy"] = rate_interval(right, len(traces))
        ranges["accuracy_change"] = difference_interval(right - by_item(t.correct for t in traces))
    return point | {"intervals": {k: {e: r[e] for e in ("low", "high")} for k, r in ranges.items()}}


def _replays(traces: Sequence[Recorded], settings: Exit) -> Iterator[tuple[str, Replay]]:
    """`probe` has the statistic that was asked for, and the other one stands beside it."""
    own = (settings if settings.name == "probe" else settings.changed(name="probe", tau=None)).rule
    yield "probe", Replay(traces, settings.changed(name="probe", statistic=own))
    other = "confidence" if own == "steady" else "steady"
    yield f"probe by {other}", Replay(traces, settings.changed(name="probe", statistic=other))
    for name in PUBLISHED:
        yield name, Replay(traces, settings.changed(name=name))
    yield THINKING_BUDGET, BudgetReplay(traces, settings)


def exit_curves(
    traces: Sequence[Recorded],
    settings: Exit,
    deltas: Sequence[float] = (),
    detector: Detector | None = None,
) -> dict[str, Any]:
    """Trace each rule at `deltas`, which are `asked`, and at the grid's others that items allow.

    A point without a delta has a published threshold, or the `tau` of `settings`. The thresholds
    come from these very traces. `exit_positions` follow the traces' order. DEER has no gap, so as
    published it reads every recorded probe, unless a gap was given.
    """
    replays, items = dict(_replays(traces, settings)), len({trace.item_id for trace in traces})
    require_probes(replays["probe"])
    for delta in deltas:
        require_items(items, delta)
    grid = {delta for delta in (*GRID, *deltas) if traces_needed(delta) <= items}
    if traces_needed(Exit().delta) > items > 1:
        grid.add(smallest_delta(items))
    alarm = Alarm(detector)
    fitted, rules = alarm.fit(traces), dict[str, list[dict[str, Any]]]()

    def add(name: str, delta: float | None, tau: float, endings: list[Ending]) -> None:
        asked = delta is None or delta in deltas
        point = {"delta": delta, "tau": tau + (name == THINKING_BUDGET), "asked": asked}
        if asked and name == settings.name:
            point["exit_positions"] = [ending.position for ending in endings]  # type: ignore[assignment]
        rules.setdefault(name, []).append(point | _point(traces, endings))

    ungapped = None if "gap" in settings.model_fields_set else "deer"
    alarms = [alarm.tokens_before(fitted, trace) for trace in traces] if fitted else []
    for name, replay in replays.items():
        if name == settings.name and settings.tau is not None:
            add(name, None, settings.tau, replay.endings(settings.tau))
        elif name in PUBLISHED:
            own = Replay(traces, settings.changed(name=name, gap=1)) if name == ungapped else replay
            add(name, None, PUBLISHED[name], own.endings(PUBLISHED[name]))
        for delta in sorted(grid):
            tau = replay.fit(delta)
            add(name, delta, tau, replay.endings(tau))
            if name == "probe" and alarms:
                endings = [replay.ending(index, tau, at) for index, at in enumerate(alarms)]
                add("probe and alarm", delta, tau, endings)
    vanilla = _point(traces, [trace.whole(probed=False) for trace in traces])
    counts = {"n": len(traces), "items": items, "gap": settings.gap, "ending": settings.ending}
    return counts | {"vanilla": vanilla, "rules": rules}
