"""The traces that a report's viewer shows, as plain data."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice, zip_longest
from typing import Any

import numpy as np

from ecusum_fast.evaluation.analysis.runs import Arm, Run
from ecusum_fast.monitor.detectors import Detector
from ecusum_fast.monitor.replaying import replay
from ecusum_fast.settings import Score
from ecusum_fast.traces.store import read_traces
from ecusum_fast.traces.trace import Tokens, Trace, noise_key


def _curves(trace: Trace, detector: Detector | None, run: Run) -> Iterator[np.ndarray]:
    """Yield the statistic as it stood before each intervention, and then that of the kept tokens.

    A run stores the CUSUM. Another built-in detector's statistic is replayed.
    """
    score = Score.parse(run.config["score"])
    key = noise_key(trace.changes.get("seed", run.config["seed"]), trace.item_id, trace.sample)
    for count, (tokens, resets) in enumerate([*[*trace.attempts()][::-1], (trace, trace.resets)]):
        if detector is None or detector.name == "ecusum":
            yield tokens.cusum
        elif detector.needs_plain and tokens.plain_entropy is None:  # A server took it over.
            yield np.zeros_like(tokens.cusum)
        else:
            attempt = sum(step.reset for step in trace.interventions[:count])
            scores = replay(**tokens.for_replay(), resets=resets, score=score)
            scores = replace(scores, prompt_ids=trace.prompt_ids, attempt=attempt, key=key)
            yield np.maximum(detector.replayed(scores), 0)


def _tokens(tokens: Tokens, statistic: np.ndarray) -> dict[str, Any]:
    columns = {"a": tokens.a, "cusum": statistic}
    scores = {name: column.astype(float).round(2).tolist() for name, column in columns.items()}
    return {"pieces": tokens.pieces, "forced": np.flatnonzero(tokens.forced).tolist(), **scores}


def _trace(trace: Trace, run: Run) -> dict[str, Any]:
    detector = run.detector_under(trace.changes)
    *earlier, last = _curves(trace, detector, run)
    keys = "item_id", "sample", "prompt", "answer", "gold", "correct", "finish_reason", "error"
    reasoning = {"reasoning": trace.reasoning_spans or [], "no_reply": trace.no_reply}
    steps = [
        {"position": step.position, "action": step.action}
        | _tokens(step.dropped, curve[step.position :])
        for step, curve in zip(trace.interventions, earlier, strict=True)
    ]
    kept = _tokens(trace, last)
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
