"""Self-consistency and best-of-n, given as many tokens as a controller spent."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ecusum_fast.evaluation.jobs.sampled import votes
from ecusum_fast.traces.schema import Outcome

Selector = Callable[[Sequence[Outcome]], Outcome]


def majority(samples: Sequence[Outcome]) -> Outcome:
    """Pick a sample with the commonest answer, up to equivalence. The earliest wins a tie."""
    return max(votes(samples), key=len, default=samples)[0]


def most_likely(samples: Sequence[Outcome]) -> Outcome:
    return max(samples, key=lambda s: -math.inf if s.mean_logprob is None else s.mean_logprob)


SELECTORS: dict[str, Selector] = {"self_consistency": majority, "best_of_n": most_likely}


def spend(pool: Sequence[Outcome], budget: float) -> list[list[Outcome]]:
    """Deal samples to the items: one each, and then another in turn until the budget is spent.

    The turns are in a fixed random order, which knows nothing of the answers.
    """
    by_item = defaultdict(list)
    for outcome in pool:
        by_item[outcome.item_id].append(outcome)
    available = list(by_item.values())
    taken = [samples[:1] for samples in available]
    spent = sum(samples[0].generated_tokens for samples in taken)
    order = np.random.default_rng(0).permutation(len(available))
    for sample in range(1, len(available[0])):
        for item in order:
            if spent >= budget:
                return taken
            taken[item].append(available[item][sample])
            spent += available[item][sample].generated_tokens
    return taken


def select(taken: Sequence[Sequence[Outcome]], selector: Selector) -> list[Outcome]:
    """Return one outcome for each item, which bears the cost of all that item's samples."""
    return [
        replace(
            selector(samples), sample=0, generated_tokens=sum(s.generated_tokens for s in samples)
        )
        for samples in taken
    ]
