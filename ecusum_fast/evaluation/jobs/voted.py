"""What the votes of a run came to."""

from collections.abc import Sequence
from dataclasses import replace
from statistics import fmean
from typing import Any

import numpy as np

from ecusum_fast.control.votes import Ballot, Vote
from ecusum_fast.evaluation.jobs.rates import by_item, rate_interval
from ecusum_fast.traces.schema import Outcome


def winner(samples: Sequence[Outcome]) -> Outcome:
    """Return the sample that won an item's vote, with the cost of them all."""
    won = samples[Ballot(None if each.error else each.answer for each in samples).winner]
    return replace(won, sample=0, generated_tokens=sum(each.generated_tokens for each in samples))


def winners(outcomes: Sequence[Outcome]) -> list[Outcome]:
    return sorted(map(winner, by_item(outcomes)), key=lambda outcome: outcome.index)


def with_votes(figures: dict[str, Any], outcomes: Sequence[Outcome], vote: Vote) -> dict[str, Any]:
    """Put the votes' figures in the place of those that a stopped vote biases.

    Contested items have more samples, and an item's last sample always agrees with its winner.
    """
    won = winners(outcomes)
    verdicts = np.array([each.verdict for each in won if each.verdict is not None], float)
    accuracy = rate_interval(verdicts, len(verdicts)) if len(verdicts) else {}
    biased = "accuracy", "pass_at_k", "maj_at_k"
    intervals = {key: value for key, value in figures["intervals"].items() if key not in biased}
    section = vote.model_dump() | {
        "items": len(won),
        "accuracy": accuracy.pop("value", None),
        "mean_samples": len(outcomes) / len(won),
        "mean_tokens": fmean(each.generated_tokens for each in won),
    }
    return {key: value for key, value in figures.items() if key not in biased} | {
        "accuracy": None,
        "intervals": intervals | ({"vote_accuracy": accuracy} if accuracy else {}),
        "vote": section,
    }
