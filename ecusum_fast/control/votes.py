"""A vote takes the commonest answer of an item's samples, and may be settled before the last.

Samples count in the order of their index. Short ones finish first, so any other order is biased.
"""

import math
from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import Any, Literal

from pydantic import Field, SerializerFunctionWrapHandler, model_serializer

from ecusum_fast.errors import UsageError
from ecusum_fast.settings.base import Settings
from ecusum_fast.tasks.grading.final import are_alike

_PRIOR = {0.7: 0.2, 0.85: 0.2, 1.0: 0.6}  # the weight of each share that the leader may have


def _log_falling(top: int, count: int) -> float:
    """Return the log of top (top - 1) ..., with `count` factors."""
    return math.lgamma(top + 1) - math.lgamma(top - count + 1)


def _is_certified(lead: int, rival: int, left: int, delta: float) -> bool:
    """This is the ballot-polling audit of elections, between the leader and its nearest rival.

    If the rival has at least as many of all the samples, what was seen is likeliest under a tie.
    """
    if_ahead = sum(weight * p**lead * (1 - p) ** rival for p, weight in _PRIOR.items())
    if_tied = max(
        _log_falling(each, lead) + _log_falling(each, rival) - _log_falling(2 * each, lead + rival)
        for each in range(lead, (lead + rival + left) // 2 + 1)
    )
    return if_ahead > 0 and math.log(if_ahead * delta) >= if_tied


@lru_cache(65_536)
def _stops(name: str, delta: float, lead: int, rival: int, left: int) -> bool:
    if left == 0 or name == "none" or lead == rival:
        return left == 0
    if name == "beta":  # This sum is the mass of Beta(lead + 1, rival + 1) under one half.
        count = lead + rival + 1
        return sum(math.comb(count, k) for k in range(rival + 1)) / 2**count <= delta
    return lead - rival > left or (name == "certified" and _is_certified(lead, rival, left, delta))


class Vote(Settings):
    """`exact` always names the winner of all samples, and `certified` does but for `delta`."""

    name: Literal["none", "exact", "certified", "beta"] = "none"
    delta: float = Field(default=0.05, gt=0, lt=1)

    @model_serializer(mode="wrap")
    def _only_what_acts(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        return dump(self) if self.is_on else {"name": self.name}

    @property
    def is_on(self) -> bool:
        return self.name != "none"

    def require_samples(self, n: int) -> None:
        if self.is_on and n < 2:
            raise UsageError(f"vote={self.name} needs several samples: set sampling.n to the most")

    def stops(self, counts: Iterable[int], left: int) -> bool:
        """Tell whether answers with these counts settle a vote that has `left` samples to come."""
        lead, rival = sorted([*counts, 0, 0], reverse=True)[:2]
        return _stops(self.name, self.delta, lead, rival, left)

    def samples_needed(self, groups: Mapping[int, int | None], n: int) -> int:
        """Return the fewest of the `n` samples after which the vote may be settled.

        `groups` holds the group of each sample that is known, or None if it gave no answer. At
        best, all the others agree.
        """
        size = 1 + max((group for group in groups.values() if group is not None), default=0)
        fewest = n
        for favoured in range(size):
            counts = [0] * size
            for sample in range(fewest):
                if (group := groups.get(sample, favoured)) is not None:
                    counts[group] += 1
                if self.stops(counts, n - sample - 1):
                    fewest = sample + 1
                    break
        return fewest


class Ballot:
    """It counts one item's answers, in their order. Equal answers in any notation are one group."""

    def __init__(self, answers: Iterable[str | None] = ()) -> None:
        self.groups: list[int | None] = []  # of each sample
        self.counts: list[int] = []  # of each group
        self._first_answers: list[str] = []
        for answer in answers:
            self.add(answer)

    def add(self, answer: str | None) -> None:
        """Count the next sample. One without an answer has no vote."""
        group = None
        if answer is not None:
            group = self.group_of(answer)
            if group == len(self.counts):
                self.counts.append(0)
                self._first_answers.append(answer)
            self.counts[group] += 1
        self.groups.append(group)

    def group_of(self, answer: str) -> int:
        """Return the answer's group, which is the next number if it is a new one."""
        firsts = self._first_answers
        if answer in firsts:
            return firsts.index(answer)
        return next((i for i, first in enumerate(firsts) if are_alike(answer, first)), len(firsts))

    @property
    def winner(self) -> int:
        """Return the first sample of the largest group, the earliest in a tie, or else 0."""
        return self.groups.index(self.counts.index(max(self.counts))) if self.counts else 0

    def is_settled(self, vote: Vote, n: int) -> bool:
        return vote.stops(self.counts, n - len(self.groups))
