import itertools
import random
from collections import Counter
from statistics import fmean

import numpy as np
import pytest
from scipy import stats

from ecusum_fast.evaluation.analysis.statistics import difference_interval
from ecusum_fast.evaluation.jobs.rates import rate_interval
from ecusum_fast.evaluation.jobs.sampled import at_k, majorities
from tests.evaluation.test_statistics import outcome

VALUES = {"0.5": 0, r"\frac12": 0, "3": 1, "3.0": 1, "4": 2, "5": 3}  # 0 is right


def share_of_the_vote(answers):
    counts = Counter(VALUES[answer] for answer in answers if answer)
    leaders = [value for value in counts if counts[value] == max(counts.values())]
    return 1 / len(leaders) if 0 in leaders else 0


@pytest.mark.parametrize("n", [2, 3, 5, 8, 11])
def test_both_equal_a_count_over_all_subsets(n):
    noise = random.Random(n)
    items = [
        noise.choices([*VALUES, None], [noise.random() for _ in range(7)], k=n) for _ in range(25)
    ]
    outcomes = [
        outcome(item_id=str(item), answer=answer, correct=VALUES.get(answer) == 0)
        for item, answers in enumerate(items)
        for answer in answers
    ]
    result = at_k([outcomes])
    assert list(result["maj_at_k"]) == [str(k) for k in range(1, n + 1) if k in (1, 2, 4, 8, n)]
    for k in result["pass_at_k"]:
        subsets = [s for answers in items for s in itertools.combinations(answers, int(k))]
        passed = fmean(any(VALUES.get(answer) == 0 for answer in subset) for subset in subsets)
        assert result["pass_at_k"][k]["value"] == pytest.approx(passed, abs=1e-12)
        voted = fmean(map(share_of_the_vote, subsets))
        assert result["maj_at_k"][k]["value"] == pytest.approx(voted, abs=1e-12)


@pytest.mark.parametrize("n", [256, 1100])
def test_many_samples(n):
    result = majorities(n, 4, (1,) * 20 + (4,))
    assert (result[0], result[-1]) == pytest.approx((4 / n, 0.5))


@pytest.mark.parametrize("right", [0, 1, 30, 48])
def test_a_rate_has_wilson_s_interval_over_items(right):
    expected = stats.binomtest(right, 48).proportion_ci(method="wilson")
    for samples in 1, 16:  # Samples that always agree within an item add nothing.
        result = rate_interval(np.arange(48) < right, 48 * samples)
        assert (result["low"], result["high"]) == pytest.approx(expected)


def test_intervals_cover_the_truth_with_several_samples_of_each_item():
    noise, covered, widths = np.random.default_rng(0), 0, []
    for _ in range(1000):
        result = rate_interval(noise.binomial(8, noise.beta(0.6, 1.4, 40)) / 8, 320)
        covered += result["low"] <= 0.3 <= result["high"]
        widths.append(result["high"] - result["low"])
    assert 925 < covered < 975 and fmean(widths) < 0.21


def test_a_difference_keeps_a_width_where_nothing_changed():
    margin = 1.959964 * 2**0.5 / 50
    assert list(difference_interval(np.zeros(48)).values()) == pytest.approx([0, -margin, margin])
