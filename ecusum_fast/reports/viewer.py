"""The traces that a report's viewer shows, as plain data."""

from itertools import islice, zip_longest
from typing import Any

import numpy as np

from ecusum_fast.analysis.runs import Arm, Run
from ecusum_fast.traces.store import read_traces
from ecusum_fast.traces.trace import Tokens, Trace


def _tokens(tokens: Tokens) -> dict[str, Any]:
    scores = {
        name: getattr(tokens, name).astype(float).round(2).tolist() for name in ("a", "cusum")
    }
    return {"pieces": tokens.pieces, "forced": np.flatnonzero(tokens.forced).tolist(), **scores}


def _trace(trace: Trace) -> dict[str, Any]:
    keys = "item_id", "sample", "prompt", "answer", "gold", "correct", "finish_reason", "error"
    steps = [
        {"position": step.position, "action": step.action, **_tokens(step.dropped)}
        for step in trace.interventions
    ]
    return {key: getattr(trace, key) for key in keys} | _tokens(trace) | {"interventions": steps}


def _choose(run: Run, count: int) -> set[int]:
    """In turn a trace with an intervention, one with only an alarm, and one with neither."""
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
        chosen, detector = _choose(run, max(1, max_traces // len(arms))), run.config["detector"]
        traces = islice((t for t in read_traces(run.path) if t.index in chosen), len(chosen))
        tau = -np.log(detector["delta"]) if detector["tau"] is None else detector["tau"]
        shown = sorted(map(_trace, traces), key=lambda trace: not trace["interventions"])
        data.append(
            {"name": arm.name, "tau": float(tau), "total": len(run.outcomes), "traces": shown}
        )
    return data
