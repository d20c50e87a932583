"""The figures of `summary.json`."""

from collections import Counter
from collections.abc import Callable, Sequence
from statistics import fmean
from typing import Any

from ecusum_fast.evaluation.rates import item_values, rate_interval
from ecusum_fast.evaluation.sampled import at_k
from ecusum_fast.traces.schema import Outcome

METRICS: dict[str, Callable[[Outcome], float | None]] = {
    "accuracy": lambda o: o.correct,
    "mean_tokens": lambda o: o.generated_tokens,
    "mean_kept_tokens": lambda o: o.kept_tokens,
    "truncation_rate": lambda o: o.truncated,
    "consecutive_repetition": lambda o: o.consecutive_repetition,
    "severe_loop_rate": lambda o: o.severe_loop,
    "alarm_rate": lambda o: bool(o.alarms),
    "mean_interventions": lambda o: o.intervention_count,
    "reasoning_tokens": lambda o: o.reasoning_tokens,
    "probe_tokens": lambda o: o.probe_tokens or 0,
    "exited": lambda o: o.exit_position is not None,
}
"""Each is a mean over sequences."""
RATES = "accuracy", "truncation_rate", "severe_loop_rate", "alarm_rate"


def _failure(outcome: Outcome) -> str:
    if outcome.error:
        return "error"
    return "looping" if outcome.severe_loop else "wrong" if outcome.finished else "truncated"


def split_failures(outcomes: Sequence[Outcome]) -> dict[str, int]:
    """Each incorrect sequence counts once. A severe loop is `looping` even if it was truncated.

    One that `policy=stop` ended counts as `truncated` here, since it never came to answer.
    """
    counts = Counter(_failure(outcome) for outcome in outcomes if outcome.correct is False)
    return {kind: counts[kind] for kind in ("truncated", "looping", "wrong", "error")}


def _estimates(outcomes: Sequence[Outcome]) -> dict[str, Any]:
    """pass@k and maj@k, and the interval of each of them and of each rate."""

    def ends(estimate: dict[str, float]) -> dict[str, float]:
        return {end: estimate[end] for end in ("low", "high")}

    intervals: dict[str, Any] = {}
    for name in RATES:
        if None not in map(METRICS[name], outcomes):
            values = item_values([outcomes], METRICS[name])
            intervals[name] = ends(rate_interval(values, len(outcomes)))
    figures = {}
    for name, by_k in at_k([outcomes]).items():
        figures[name] = {k: estimate["value"] for k, estimate in by_k.items()}
        intervals[name] = {k: ends(estimate) for k, estimate in by_k.items()}
    return figures | {"intervals": intervals}


def summarise(outcomes: Sequence[Outcome], seconds: float) -> dict[str, Any]:
    summary: dict[str, Any] = {"n": len(outcomes)}
    for name, metric in METRICS.items():
        values = [value for value in map(metric, outcomes) if value is not None]
        known = values and (name == "accuracy" or len(values) == len(outcomes))
        summary[name] = fmean(values) if known else None
    replies = [outcome.no_reply for outcome in outcomes]
    generated = sum(outcome.generated_tokens for outcome in outcomes)
    reused = sum(outcome.reused_tokens for outcome in outcomes)
    return summary | {
        **(_estimates(outcomes) if outcomes else {}),
        "errors": sum(outcome.error is not None for outcome in outcomes),
        "stopped": sum(outcome.finish_reason == "alarm" for outcome in outcomes),
        "no_reply": None if None in replies else sum(map(bool, replies)),
        "failures": split_failures(outcomes),
        "generated_tokens": generated,
        "decode_seconds": seconds,
        # Reused tokens count in every cost, but took none of this run's time.
        "tokens_per_second": (generated - reused) / seconds if seconds else 0.0,
        "reused_tokens": reused,
        "timing_reuses_work": reused > 0,
    }
