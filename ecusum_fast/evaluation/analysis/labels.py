"""How tables name and print each figure."""

from collections.abc import Sequence
from typing import Any

_POINTS = "points"  # a difference of two shares, which is no percentage of either
_FIGURES = {
    "accuracy": ("Accuracy", ".1%"),
    "mean_tokens": ("Tokens", ",.0f"),
    "truncation_rate": ("Truncated", ".1%"),
    "consecutive_repetition": ("Consec. rep.", ".3f"),
    "severe_loop_rate": ("Severe loops", ".1%"),
    "alarm_rate": ("Alarmed", ".1%"),
    "reasoning_tokens": ("Reasoning tokens", ",.0f"),
    "decode_seconds": ("Seconds", ",.1f"),
    "wall_seconds": ("Wall seconds", ",.1f"),
    "tokens_per_second": ("Tokens/s", ",.0f"),
    "token_overhead": ("Token overhead", "+.1%"),
    "time_overhead": ("Time overhead", "+.1%"),
    "accuracy_difference": ("Accuracy change (points)", _POINTS),
    "saving": ("Tokens saved", ".1%"),
    "answers_changed": ("Answers changed", ".1%"),
    "accuracy_change": ("Accuracy change (points)", _POINTS),
    "exited": ("Exited", ".1%"),
    "rescued": ("Rescued", ".1%"),
    "rescue_tokens": ("Second model's tokens", ",.0f"),
    "won_back": ("Loss won back", ".0%"),
    "over_control": ("Over alarms by lot (points)", _POINTS),
    "over_cap": ("Over a length cap (points)", _POINTS),
    "probe_tokens": ("Probe tokens", ",.0f"),
    "old_accuracy": ("Old accuracy", ".1%"),
    "mcnemar_p": ("McNemar p", ".3g"),
    "false_alarm_rate": ("False alarms", ".3f"),
    "runaway_share_saved": ("Runaway share saved", ".3f"),
    "share_saved": ("Share saved", ".1%"),
    "share_saved_by_a_cap": ("By a length cap", ".1%"),
    "median_alarm_position": ("Median alarm", ",.0f"),
    "kl": ("KL (nats)", ".3g"),
    "same_top": ("Same top token", ".2%"),
    "original_rate": ("Original, in 1,000 tokens", ".3g"),
    "given_rate": ("Given, in 1,000 tokens", ".3g"),
    "kv_dtype": ("Cache", ""),
    "gain": ("Gain", "+.1%"),
    "grading_timeouts": ("Not graded in time", ""),
    "grading_errors": ("Grader failed", ""),
    "difference": ("Change (points)", _POINTS),
    "reference_accuracy": ("Reference accuracy", ".1%"),
    "mean_words": ("Words", ",.0f"),
    "mean_samples": ("Samples", ".1f"),
    "votes_changed": ("Votes changed", ".1%"),
    "memory_bytes": ("Memory (GB)", ""),
    "truncated": ("Wrong: unfinished", ""),
    "looping": ("Wrong: looping", ""),
    "wrong": ("Wrong: finished", ""),
}
HEADLINE = tuple(_FIGURES)[:6]
COUNTS = "no_answer", "errors", "grading_timeouts", "grading_errors"
BREAKDOWN = "items", "reference_accuracy", "accuracy", "accuracy_difference"
CAUSES = {
    "error": "Failed",
    "loop": "Looped",
    "truncated": "Truncated",
    "no_reply": "No reply",
    "no_answer": "No answer",
    "lost_answer": "Lost the right answer",
    "wrong": "Wrong",
}
REMEDIES: tuple[str, ...] = (
    "accuracy",
    "accuracy_difference",
    "over_control",
    "over_cap",
    "alarm_rate",
)
REMEDIES += ("mean_tokens", "rescue_tokens", "finding")
FAILURES = "truncated", "looping", "wrong"
PAIRED = "fixed", "broken", "mcnemar_p", "accuracy_difference", "token_overhead", "time_overhead"


def headline(rows: Sequence[dict[str, Any]]) -> tuple[str, ...]:
    """Choose the figures to show of summaries or compared rows, some only where not 0."""

    def occurs(key: str) -> bool:
        means = (row.get(key) for row in rows)
        return any(mean["value"] if isinstance(mean, dict) else mean for mean in means)

    extra = filter(
        occurs, ("reasoning_tokens", "probe_tokens", "exited", "rescued", "rescue_tokens")
    )
    graded = any(row.get("no_answer") is not None for row in rows)
    counts = *COUNTS[:graded], *filter(occurs, COUNTS[1:])
    return (*HEADLINE[:2], *extra, *HEADLINE[2:], *counts)


def at_k_columns(row: dict[str, Any]) -> dict[str, Any]:
    """Return {"pass@1": ..., "maj@1": ...} of a summary or a row, or {} with one sample each."""
    names = "pass", "maj"
    return {f"{n}@{k}": value for n in names for k, value in row.get(f"{n}_at_k", {}).items()}


def describe_weights(quantization: dict[str, Any] | None) -> str:
    """Put a summary's `quantization` in words."""
    if not quantization:
        return "not quantized"
    q = quantization
    parts = [q.get("file"), q["format"], f"{q['bits']} bits"]
    parts += [q["group_size"] and f"groups of {q['group_size']}", "expanded" * q["expanded"]]
    parts += [f"{count} x {kind}" for kind, count in q.get("mixed", {}).items()]
    parts += [q.get("activations") and f"activations: {q['activations']}"]
    parts += ["weights alone" * ("unrounded_activations" in q)]
    return ", ".join(filter(None, parts))


def describe_side(side: dict[str, Any]) -> str:
    """Describe one of the two models of a `divergence`."""
    weights = side["quantization"] and describe_weights(side["quantization"])
    parts = [side["model"], side["adapter"], side["precision"] != "nf4" and side["precision"]]
    parts += [weights]
    parts += [side["kv_dtype"] != "auto" and f"{side['kv_dtype']} cache"]
    return ", ".join(filter(None, parts))


def label(key: str) -> str:
    if key in _FIGURES:
        return _FIGURES[key][0]
    is_setting = "." in key or "@" in key or key in ("mu0", "lambda", "tau", "delta", "n", "k")
    return key if is_setting else key.replace("_", " ").capitalize()


def show(key: str, value: Any) -> str:
    """An estimate with its interval is a dict of `value`, `low` and `high`."""
    if value is None:
        return "-"
    if isinstance(value, dict):
        return "{} [{}, {}]".format(*(show(key, value[part]) for part in ("value", "low", "high")))
    if key == "memory_bytes":
        return f"{value / 1e9:.3g}"
    if key == "verdict":
        return value.replace("_", " ")
    if "@" in key:
        return show("accuracy", value)
    if key in _FIGURES and _FIGURES[key][1] == _POINTS:
        return f"{100 * value:+.1f}"
    if isinstance(value, float) or (isinstance(value, int) and key in _FIGURES):
        return format(value, _FIGURES.get(key, ("", ".4g" if abs(value) < 1e4 else ",.0f"))[1])
    return str(value)
