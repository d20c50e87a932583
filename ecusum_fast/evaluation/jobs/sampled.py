"""pass@k and maj@k: exact means over all the subsets of k of an item's n samples."""

from collections.abc import Sequence
from fractions import Fraction
from functools import lru_cache
from math import comb

import numpy as np

from ecusum_fast.evaluation.jobs.rates import Seeds, by_item, rate_interval
from ecusum_fast.tasks.grading.equality import same_answer
from ecusum_fast.traces.schema import Outcome


def sizes(n: int) -> list[int]:
    """Return the powers of two below `n`, and `n`."""
    return [2**power for power in range((n - 1).bit_length())] + [n]


def pass_at(k: int, n: int, right: int) -> float:
    return 1 - comb(n - right, k) / comb(n, k)


def votes(samples: Sequence[Outcome]) -> list[list[Outcome]]:
    """Group the samples that give an answer by equal answers. The right ones are one group."""
    groups: list[list[Outcome]] = []
    for sample in samples:
        if sample.answer is not None and sample.error is None:
            alike = (
                group
                for group in groups
                if group[0].correct == sample.correct
                and (sample.correct or same_answer(sample.answer, str(group[0].answer)))
            )
            if (group := next(alike, None)) is None:
                groups.append(group := [])
            group.append(sample)
    return groups


@lru_cache(maxsize=4096)
def majorities(n: int, right: int, wrong: tuple[int, ...]) -> tuple[float, ...]:
    """Return maj@k for each of `sizes(n)`. `wrong` counts the samples of each wrong answer.

    A tie among t answers counts 1 / t, and a sample without an answer has no vote.
    """
    kind = float if n <= 1000 else object  # Past that, the counts of subsets overflow.
    wins = np.zeros(n + 1, kind)
    for lead in range(1, right + 1):
        rivals = [count for count in wrong if count >= lead]
        free = n - right - sum(rivals)
        # ways[t, m]: the subsets of m other samples in which t answers have `lead` and none more
        ways = np.zeros((len(rivals) + 1, n - right + 1), kind)
        ways[0, : free + 1] = [comb(free, m) for m in range(free + 1)]
        for count in rivals:
            before, ways = ways, np.zeros_like(ways)
            for taken in range(lead):
                ways[:, taken:] += comb(count, taken) * before[:, : before.shape[1] - taken]
            ways[1:, lead:] += comb(count, lead) * before[:-1, :-lead]
        for ties, row in enumerate(ways):
            shared = row / (ties + 1) if kind is float else row * Fraction(1, ties + 1)
            wins[lead : lead + len(row)] += comb(right, lead) * shared
    return tuple(min(1.0, float(wins[k] / comb(n, k))) for k in sizes(n))


def _item(samples: Sequence[Outcome]) -> list[Sequence[float]]:
    n, right = len(samples), sum(bool(sample.correct) for sample in samples)
    wrong = [len(group) for group in votes(samples) if not group[0].correct] if right else []
    return [[pass_at(k, n, right) for k in sizes(n)], majorities(n, right, tuple(sorted(wrong)))]


def at_k(seeds: Seeds) -> dict[str, dict[str, dict[str, float]]]:
    """Return `pass_at_k` and `maj_at_k` by k, with intervals, if graded and sampled twice."""
    runs = [by_item(outcomes) for outcomes in seeds]
    counts = {len(samples) for items in runs for samples in items}
    if len(counts) != 1 or counts == {1} or any(o.correct is None for run in seeds for o in run):
        return {}
    # An item counts only if each of its samples has a verdict.
    unknown = {o.item_id for outcomes in seeds for o in outcomes if o.verdict is None}
    runs = [[samples for samples in items if samples[0].item_id not in unknown] for items in runs]
    if not (total := sum(len(samples) for items in runs for samples in items)):
        return {}
    values = np.mean([[_item(samples) for samples in items] for items in runs], axis=0)
    return {
        name: {
            str(k): rate_interval(values[:, metric, column], total / k)
            for column, k in enumerate(sizes(*counts))
        }
        for metric, name in enumerate(("pass_at_k", "maj_at_k"))
    }
