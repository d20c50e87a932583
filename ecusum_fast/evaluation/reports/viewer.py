"""The traces that a report's viewer shows, as plain data."""

from collections.abc import Callable
from itertools import islice, zip_longest
from typing import Any

import numpy as np

from ecusum_fast.evaluation.analysis.runs import Arm, Run
from ecusum_fast.monitor.detectors import Detector
from ecusum_fast.monitor.replaying import replay
from ecusum_fast.settings import Score
from ecusum_fast.traces.store import read_traces
from ecusum_fast.traces.trace import Tokens, Trace

Curve = Callable[[Tokens, list[int]], np.ndarray]
"""The statistic of some tokens, given their resets."""


def _curve(detector: Detector | None, score: Score) -> Curve:
    """A run stores the CUSUM. Another built-in detector's statistic is replayed."""

    def statistic(tokens: Tokens, resets: list[int]) -> np.ndarray:
        if detector is None or detector.name == "ecusum":
            return tokens.cusum
        scores = replay(**tokens.for_replay(), resets=resets, score=score)
        return np.maximum(detector.replayed(scores), 0)

    return statistic


def _tokens(tokens: Tokens, statistic: np.ndarray) -> dict[str, Any]:
    columns = {"a": tokens.a, "cusum": statistic}
    scores = {name: column.astype(float).round(2).tolist() for name, column in columns.items()}
    return {"pieces": tokens.pieces, "forced": np.flatnonzero(tokens.forced).tolist(), **scores}


def _trace(trace: Trace, run: Run) -> dict[str, Any]:
    detector = run.detector_under(trace.changes)
    curve = _curve(detector, Score.parse(run.config["score"]))
    keys = "item_id", "sample", "prompt", "answer", "gold", "correct", "finish_reason", "error"
    reasoning = {"reasoning": trace.reasoning_spans or [], "no_reply": trace.no_reply}
    steps = [
        {"position": step.position, "action": step.action}
        | _tokens(step.dropped, curve(*attempt)[step.position :])
        for step, attempt in zip(trace.interventions, [*trace.attempts()][::-1], strict=True)
    ]
    kept = _tokens(trace, curve(trace, trace.resets))
    watched = {
        "detector": detector.name if detector else "ecusum",
        "tau": float(detector.threshold) if detector else None,
    }
    probes = [
        {"position": p.position, "answer": p.answer, "confidence": p.answer and p.confidence}
        for p in trace.probes
    ]
    facts = {key: getattr(trace, key) for key in (*keys, "exit_position")} | {"probes": probes}
    return facts | kept | watched | reasoning | {"interventions": steps}


def _choose(run: Run, count: int) -> set[int]:
    """Take in turn a trace with an intervention, one with only an alarm, and one with neither."""
    kinds: list[list[int]] = [[], [], []]
    for outcome in run.outcomes:
        kinds[0 if outcome.intervention_count else 1 if outcome.alarms else 2].append(outcome.index)
    mixed = (index for turn in zip_longest(*kinds) for index in turn if index is not None)
    return set(islice(mixed, count))


def viewer_data(arms: list[Arm], max_traces: int) -> list[dict[str, Any]]:
    """`max_traces` is shared among the arms. Each shows traces of its first seed."""
    data = []
    for arm in arms if max_traces else ():
        run = arm.runs[0]
        chosen = _choose(run, max(1, max_traces // len(arms)))
        traces = islice((t for t in read_traces(run.path) if t.index in chosen), len(chosen))
        shown = sorted((_trace(t, run) for t in traces), key=lambda t: not t["interventions"])
        data.append({"name": arm.name, "total": len(run.outcomes), "traces": shown})
    return data
