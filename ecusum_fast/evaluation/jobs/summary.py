"""The figures of `summary.json`."""

from collections import Counter
from collections.abc import Callable, Sequence
from statistics import fmean
from typing import Any

from ecusum_fast.control.votes import Vote
from ecusum_fast.errors import UsageError
from ecusum_fast.evaluation.jobs.rates import item_values, rate_interval
from ecusum_fast.evaluation.jobs.sampled import at_k
from ecusum_fast.evaluation.jobs.voted import with_votes
from ecusum_fast.traces.schema import Outcome

METRICS: dict[str, Callable[[Outcome], float | None]] = {
    "accuracy": lambda o: o.verdict,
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
    "rescued": lambda o: o.rescue_tokens is not None,
    "rescue_tokens": lambda o: o.rescue_tokens or 0,
}
"""Each is a mean over the sequences that ended without an error."""
RATES = "accuracy", "truncation_rate", "severe_loop_rate", "alarm_rate"
MOST_ERRORS = 0.01  # the share of a run's sequences, past which its command fails


def counted(outcomes: Sequence[Outcome], name: str) -> list[Outcome]:
    """Return the outcomes that enter that metric: none if an older file does not tell it of all."""
    sound = [outcome for outcome in outcomes if not outcome.error]
    known = [outcome for outcome in sound if METRICS[name](outcome) is not None]
    return known if name == "accuracy" or len(known) == len(sound) else []


def counts_apart(outcomes: Sequence[Outcome]) -> dict[str, int | None]:
    """Count the sequences that have no verdict, and the wrong ones in which no answer was found."""
    graded = any(outcome.correct is not None for outcome in outcomes)
    unanswered = sum(o.answer is None and o.verdict is False for o in outcomes)
    return {
        "no_answer": unanswered if graded else None,
        "errors": sum(outcome.error is not None for outcome in outcomes),
        "grading_timeouts": sum(bool(outcome.grading_timed_out) for outcome in outcomes),
        "grading_errors": sum(outcome.grading_error is not None for outcome in outcomes),
    }


def _failure(outcome: Outcome) -> str:
    if outcome.error:
        return "error"
    return "looping" if outcome.severe_loop else "wrong" if outcome.finished else "truncated"


def split_failures(outcomes: Sequence[Outcome]) -> dict[str, int]:
    """Each incorrect sequence counts once. A severe loop is `looping` even if it was truncated.

    One that `policy=stop` ended counts as `truncated` here, since it never came to answer.
    """
    graded = (o for o in outcomes if not (o.grading_timed_out or o.grading_error))
    counts = Counter(_failure(o) for o in graded if o.correct is False)
    return {kind: counts[kind] for kind in ("truncated", "looping", "wrong", "error")}


def _estimates(outcomes: Sequence[Outcome]) -> dict[str, Any]:
    """Return pass@k and maj@k, and the interval of each of them and of each rate."""

    def ends(estimate: dict[str, float]) -> dict[str, float]:
        return {end: estimate[end] for end in ("low", "high")}

    intervals: dict[str, Any] = {}
    for name in RATES:
        if known := counted(outcomes, name):
            intervals[name] = ends(rate_interval(item_values([known], METRICS[name]), len(known)))
    figures = {}
    for name, by_k in at_k([outcomes]).items():
        figures[name] = {k: estimate["value"] for k, estimate in by_k.items()}
        intervals[name] = {k: ends(estimate) for k, estimate in by_k.items()}
    return figures | {"intervals": intervals}


def summarise(
    outcomes: Sequence[Outcome], seconds: float, vote: Vote | None = None
) -> dict[str, Any]:
    summary: dict[str, Any] = {"n": len(outcomes)}
    for name, metric in METRICS.items():
        values: list[Any] = [*map(metric, counted(outcomes, name))]
        summary[name] = fmean(values) if values else None
    replies = [outcome.no_reply for outcome in outcomes]
    generated = sum(outcome.generated_tokens for outcome in outcomes)
    reused = sum(outcome.reused_tokens for outcome in outcomes)
    summary |= {
        **(_estimates(outcomes) if outcomes else {}),
        **counts_apart(outcomes),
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
    return with_votes(summary, outcomes, vote) if vote and vote.is_on else summary


def require_few_errors(name: object, figures: dict[str, Any]) -> None:
    """Fail a command whose run lost more than `MOST_ERRORS` of its sequences to errors."""
    if figures["errors"] > MOST_ERRORS * figures["n"]:
        raise UsageError(
            f"{figures['errors']} of the {figures['n']} sequences of {name} ended in an error, "
            f"which is over {MOST_ERRORS:.0%}. The figures leave them out, and each one's trace "
            "has the reason."
        )
    if figures["grading_errors"] > MOST_ERRORS * figures["n"]:
        raise UsageError(
            f"data.grader gave no verdict on {figures['grading_errors']} of the {figures['n']} "
            f"traces of {name}, for the reasons above. All are saved, and the figures leave those "
            "out. Mend the function, and then give it to `regrade`."
        )
