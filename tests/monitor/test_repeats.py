"""`redundancy` and `cycle` against slow, obvious versions, and change points by hand."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ecusum_fast import UsageError, replay
from ecusum_fast.monitor import detectors as d
from ecusum_fast.monitor.rescoring import first_alarms

SMALL = d.Redundancy(stale_ngram=2, drift=0.3, loop_ngram=3, loop_count=3, loop_drift=0.4)
BLOCKS = st.tuples(st.lists(st.integers(0, 3), min_size=1, max_size=6), st.integers(1, 6))
LOOPY = st.lists(BLOCKS, max_size=8).map(lambda runs: [t for b, n in runs for t in b * n])
PLACES = st.sets(st.integers(0, 60), max_size=6)


def times(tokens, end, n):
    gram = tokens[end + 1 - n : end + 1]
    return sum(tokens[i : i + n] == gram for i in range(end + 2 - n))


@given(LOOPY, PLACES, PLACES)
def test_redundancy_equals_counting(tokens, forced, resets):
    level, loop, expected = 0, 0, []
    for t in range(len(tokens)):
        level, loop = (0, 0) if t in resets else (level, loop)
        if t not in forced:
            level = max(0, level + (times(tokens, t, 2) > 1) - 0.3)
            loop = max(0, loop + (times(tokens, t, 3) >= 3) - 0.4)
        expected.append(level + 40 * loop)
    flags = [t in forced for t in range(len(tokens))]
    scores = replay(np.array(tokens, int), forced=flags, resets=resets)
    np.testing.assert_allclose(SMALL.statistic(scores), expected, atol=1e-9)


@given(LOOPY)
def test_cycle_equals_counting(tokens):
    def copies(head, size):
        return max(
            n for n in range(len(head) + 1) if head[len(head) - n * size :] == head[-size:] * n
        )

    heads = (tokens[: t + 1] for t in range(len(tokens)))
    expected = [max(1, *(copies(head, size) for size in (2, 3, 4, 5))) for head in heads]
    cycle = d.Cycle(shortest=2, longest=5)
    assert cycle.statistic(replay(np.array(tokens, int))).tolist() == expected


def test_only_redundancy_sees_a_repeat_far_back():
    scores = replay(np.tile(np.arange(3000), 2))
    alarms = first_alarms([d.Redundancy(drift=0, tau=100), d.Cycle(), d.ECusum()], scores)
    assert alarms == [3000 + 11 + 99, -1, -1]


def test_the_change_point_keeps_one_copy_of_a_loop():
    scores = replay([*range(100, 400), *list(range(40)) * 12])
    assert d.Redundancy().change_point(scores) == d.Cycle().change_point(scores) == 340
    kept = d.ECusum().change_point(scores)
    assert scores.cusum[kept - 1] == 0 < scores.cusum[kept:].min() and 340 < kept < 400
    assert d.EProcess().change_point(scores) == d.ShiryaevRoberts().change_point(scores) == kept
    assert d.Length().change_point(scores) == 0
    assert d.Redundancy().change_point(replay(range(500))) == 500


def test_the_change_point_of_a_loop_that_counts():
    lines = [token for number in range(30) for token in (1000 + number, *range(15))]
    assert d.Redundancy().change_point(replay([*range(100, 400), *lines])) == 300 + 16 + 1


class Whole(d.Detector):
    name: str = "whole"
    fault: str = ""

    def statistic(self, scores):
        values = np.arange(len(scores))
        return {"": values, "short": values[1:], "nan": np.where(values > 2, np.nan, 0)}[self.fault]


def test_a_statistic_of_whole_numbers_does_not_round_its_threshold():
    assert first_alarms([Whole(tau=2.5)], replay(range(9))) == [3]


@pytest.mark.parametrize(("fault", "message"), [("short", "values for"), ("nan", "NaN at token 3")])
def test_a_broken_statistic_is_refused_live_and_in_replay(decoder, fault, message):
    with pytest.raises(UsageError, match=message):
        first_alarms([Whole(fault=fault)], replay(range(9)))
    with pytest.raises(UsageError, match=message):
        decoder.generate([[1]], detector=Whole(fault=fault), max_new_tokens=9, ignore_eos=True)
