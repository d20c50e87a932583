"""All that an audit says of a candidate: its verdict, the causes, the flips and the cost."""

from collections.abc import Mapping, Sequence
from statistics import fmean
from typing import Any

import numpy as np

from ecusum_fast.errors import UsageError
from ecusum_fast.evaluation.analysis.breakdown import break_down
from ecusum_fast.evaluation.audit.settings import AuditSettings
from ecusum_fast.evaluation.audit.sides import CAUSES, Side
from ecusum_fast.evaluation.audit.verdicts import Judge
from ecusum_fast.evaluation.jobs.rates import rate_interval

UNITS = "tokens", "words"
_SYMPTOMS = "error", "loop", "truncated", "no_reply", "no_answer"
_SYMPTOM_RISE = 0.25  # as a share of all samples
_BECAUSE = {
    "error": "its sequences fail",
    "loop": "it loops",
    "truncated": "it runs out of tokens",
    "no_reply": "it reasons and gives no reply",
    "no_answer": "it gives no answer",
    "lost_answer": "it finds the right answer and then loses it",
    "wrong": "its answers are wrong",
}


def figures(side: Side, items: Sequence[str]) -> dict[str, Any]:
    """Return a side's own figures on those items."""
    accuracies = np.array([side.accuracy(item) for item in items])
    samples = [sample for item in items for sample in side.items[item]]
    return {
        "name": side.name,
        "items": len(items),
        "accuracy": rate_interval(accuracies, len(samples)),
        **{f"mean_{unit}": side.mean_length(items, unit) for unit in UNITS},
        "memory_bytes": side.memory_bytes,
        "tokens_per_second": side.tokens_per_second,
        "failures": {cause: fmean(side.share(item, cause) for item in items) for cause in CAUSES},
        "errors": sum(sample.cause == "error" for sample in samples),
        "ungraded": side.ungraded,
        "paths": list(map(str, side.runs)),
    }


def flip_rate(first: Side, second: Side, items: Sequence[str]) -> float:
    """Return the chance that a sample of each side differ in whether they are right."""
    pairs = ((first.accuracy(item), second.accuracy(item)) for item in items)
    return fmean(p * (1 - q) + q * (1 - p) for p, q in pairs)


def noise(reference: Side, other_seed: Side | None) -> dict[str, Any] | None:
    """Return what chance alone flips, from the reference's own samples or from another seed."""
    if other_seed and (items := sorted(reference.items.keys() & other_seed.items.keys())):
        gain = fmean(other_seed.accuracy(item) - reference.accuracy(item) for item in items)
        return {
            "items": len(items),
            "flipped": flip_rate(reference, other_seed, items),
            "difference": gain,
        }
    counts = [(reference.accuracy(item), len(each)) for item, each in reference.items.items()]
    if rates := [2 * p * (1 - p) * n / (n - 1) for p, n in counts if n > 1]:
        return {"items": len(rates), "flipped": fmean(rates), "difference": None}
    return None


def _causes(reference: Side, candidate: Side, items: Sequence[str]) -> dict[str, float]:
    """Split the change in accuracy by how the wrong samples ended. The parts sum to the whole.

    An item's change goes to the causes of the side that did worse on it.
    """
    parts = dict.fromkeys(CAUSES, 0.0)
    for item in items:
        gain = candidate.accuracy(item) - reference.accuracy(item)
        worse = candidate if gain < 0 else reference
        causes = [sample.cause for sample in worse.items[item] if sample.cause]
        for cause in causes:
            parts[cause] += gain / len(causes)
    return {cause: total / len(items) for cause, total in parts.items()}


def _symptom(found: dict[str, Any]) -> str | None:
    """Name a way of failing that is far commoner than in the reference, whatever the accuracy."""
    ours, theirs = found["failures"], found["reference"]["failures"]
    rises = {cause: ours[cause] - theirs[cause] for cause in _SYMPTOMS}
    commonest = max(rises, key=rises.__getitem__)
    return commonest if rises[commonest] >= _SYMPTOM_RISE else None


def _points(share: float) -> str:
    points = abs(100 * share)
    text = f"{points:.0f}" if points >= 10 else f"{points:.2g}" if points >= 0.05 else "0"
    return f"{text} point{'s' * (text != '1')}"


def sentence(found: dict[str, Any], margin: float) -> str:
    """Say a candidate's verdict in words, and a symptom that the verdict would hide."""
    said, symptom = _verdict_in_words(found, margin), found["symptom"]
    if symptom is None or found["verdict"] == "worse":
        return said
    ours, theirs = found["failures"][symptom], found["reference"]["failures"][symptom]
    return f"{said} But {_BECAUSE[symptom]} in {ours:.0%} of its samples, against {theirs:.0%}."


def _verdict_in_words(found: dict[str, Any], margin: float) -> str:
    name, change = found["name"], found["difference"]
    if found["verdict"] == "worse":
        cause = min(found["causes"], key=found["causes"].get)
        extent = "mostly" if found["causes"][cause] <= change["value"] / 2 else "above all"
        return f"{name} is worse by {_points(change['value'])}, {extent} because {_BECAUSE[cause]}."
    if found["verdict"] == "better":
        return f"{name} is better by {_points(change['value'])}."
    if found["verdict"] == "no_worse":
        return f"{name} is no worse: it loses less than {_points(margin)}, if anything."
    needed = found["items_needed"]
    return (
        f"{name} is undecided: it may lose up to {_points(change['low'])}, or gain up to "
        f"{_points(change['high'])}."
        + (f" About {needed:,} problems would decide it." if needed else "")
    )


def judge_for(settings: AuditSettings) -> Judge:
    """Several candidates share the risk."""
    count = len(settings.runs) - 1 if settings.runs else len(settings.candidates)
    return Judge(settings.margin, settings.delta / count)


def findings(
    reference: Side,
    candidate: Side,
    order: Sequence[str],
    settings: AuditSettings,
    groups: Mapping[str, str] | None,
) -> tuple[dict[str, Any], list[str]]:
    """Return the candidate's entry of `audit.json`, and the items that it rests on.

    Of a live audit, those are the items after which its verdict was certain.
    """
    items = [item for item in order if item in reference.items and item in candidate.items]
    if not items:
        raise UsageError(f"{candidate.name} and {reference.name} have no graded item in common")
    judge = judge_for(settings)
    judge.add(candidate.accuracy(item) - reference.accuracy(item) for item in items)
    if judge.certain_after and not settings.runs:
        verdict, items = judge.early_verdict(), items[: judge.certain_after]
    else:
        verdict = judge.last_verdict()
    before, after = (
        {item: side.accuracy(item) for item in items} for side in (reference, candidate)
    )
    found = figures(candidate, items) | {
        "verdict": verdict.name,
        "difference": verdict.difference,
        "items_used": verdict.items_used,
        "items_needed": verdict.items_needed,
        "causes": _causes(reference, candidate, items),
        "reference": figures(reference, items),
        "flipped": flip_rate(reference, candidate, items),
        "broken": [item for item in items if after[item] < before[item]],
        "fixed": [item for item in items if after[item] > before[item]],
        "by": break_down(groups, before, after) if groups else None,
        "kl": None,
        "divergence": None,
    }
    found["symptom"] = _symptom(found)
    return found | {"sentence": sentence(found, settings.margin)}, items
