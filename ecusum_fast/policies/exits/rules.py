"""Each rule's statistic: a value for each probe, from that probe and those before it alone."""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache

from ecusum_fast.policies.exits.probe import Probe
from ecusum_fast.tasks.grading.notation import normalise
from ecusum_fast.tasks.reading.limits import ANSWER_CHARACTERS

Statistic = Callable[[Sequence[Probe]], Iterator[float]]
_LEAST_DOUBT = 1e-9  # Other engines round to 0, which would wipe the product out.
_DEER_PROBES = 10


@lru_cache(4096)
def _spelling(answer: str | None) -> str | None:
    """Probes agree by their text, so that no step waits for SymPy."""
    return answer and "".join(normalise(answer[:ANSWER_CHARACTERS]).split())


def confidence(probes: Sequence[Probe]) -> Iterator[float]:
    return (probe.confidence for probe in probes)


def steady(probes: Sequence[Probe]) -> Iterator[float]:
    """-sqrt(c c') / k^1.5. c' leaves out the closing token, whose doubt is often only about what
    follows the brace. k counts the probes so far that gave this answer."""
    counts: Counter[str | None] = Counter()
    for probe in probes:
        counts[answer := _spelling(probe.answer)] += 1
        sums = probe.confidence, math.fsum(probe.logprob[:-1] or probe.logprob)
        doubt = math.prod(max(-value, _LEAST_DOUBT) for value in sums)
        yield -math.sqrt(doubt) / counts[answer] ** 1.5


def deer(probes: Sequence[Probe]) -> Iterator[float]:
    """The mean probability of the answer's tokens, within the first ten probes."""
    for count, probe in enumerate(probes):
        if probe.answer is None or count >= _DEER_PROBES:
            yield -math.inf
        else:
            yield math.fsum(map(math.exp, probe.logprob)) / len(probe.logprob)


def dynasor(probes: Sequence[Probe]) -> Iterator[float]:
    """Count how many probes in a row have given this answer."""
    last, streak = None, 0
    for probe in probes:
        answer = _spelling(probe.answer)
        last, streak = answer, 1 + streak * (answer == last)
        yield -math.inf if answer is None else streak


STATISTICS: dict[str, Statistic] = {f.__name__: f for f in (confidence, steady, deer, dynasor)}
PUBLISHED = {"deer": 0.95, "dynasor": 2.0}
