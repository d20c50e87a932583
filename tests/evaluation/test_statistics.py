from dataclasses import fields

import numpy as np
import pytest

from ecusum_fast.evaluation.analysis import matched
from ecusum_fast.evaluation.analysis.statistics import interval, mcnemar, relative_change
from ecusum_fast.evaluation.jobs.summary import split_failures
from ecusum_fast.traces.schema import Outcome


def outcome(**values):
    return Outcome(**dict.fromkeys(field.name for field in fields(Outcome)) | values)


@pytest.mark.parametrize(
    ("fixed", "broken", "p"), [(10, 4, 0.18), (11, 7, 0.48), (0, 0, 1), (5, 0, 0.06)]
)
def test_mcnemar(fixed, broken, p):
    assert round(mcnemar(fixed, broken), 2) == p


def test_bootstrap_intervals_match_the_normal_approximation_and_keep_pairs():
    result = interval([1] * 68 + [0] * 32)
    margin = 1.96 * (0.68 * 0.32 / 100) ** 0.5
    assert list(result.values()) == pytest.approx([0.68, 0.68 - margin, 0.68 + margin], abs=0.012)
    costs = np.arange(1, 50)
    assert list(interval(1.3 * costs, costs, statistic=relative_change).values()) == pytest.approx(
        [0.3] * 3
    )


def test_each_failure_has_one_kind():
    cases = [("length", 0.5), ("length", 0.3), ("eos", 0.9), ("eos", 0.0)]
    outcomes = [outcome(correct=False, finish_reason=f, consecutive_repetition=r) for f, r in cases]
    outcomes += [outcome(correct=True, finish_reason="length"), outcome(correct=False, error="x")]
    assert split_failures(outcomes) == {"truncated": 1, "looping": 2, "wrong": 1, "error": 1}


def test_the_majority_pools_equivalent_answers_and_best_of_n_takes_the_likeliest():
    answers = [None, None, None, "3", "0.5", r"\frac{1}{2}"]
    samples = [outcome(answer=a, mean_logprob=-abs(i - 3)) for i, a in enumerate(answers)]
    assert matched.majority(samples).answer == "0.5"
    assert matched.majority(samples[:5]).answer == "3"
    assert matched.most_likely(samples).answer == "3"


@pytest.mark.parametrize(
    ("budget", "counts"), [(5, [1, 1, 1]), (45, [1, 2, 2]), (70, [2, 2, 3]), (999, [3] * 3)]
)
def test_matched_baselines_spend_the_budget_evenly(budget, counts):
    pool = [
        outcome(item_id=item, sample=s, generated_tokens=10) for item in "abc" for s in range(3)
    ]
    taken = matched.spend(pool, budget)
    assert sorted(map(len, taken)) == counts
    assert sum(o.generated_tokens for o in matched.select(taken, matched.majority)) == 10 * sum(
        counts
    )
