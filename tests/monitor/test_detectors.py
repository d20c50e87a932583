import math
from dataclasses import replace

import numpy as np
import pytest

from ecusum_fast import replay
from ecusum_fast.monitor import detectors as d
from ecusum_fast.monitor.quality import NEVER, assess, matched_length_cap
from ecusum_fast.monitor.rescoring import first_alarms
from ecusum_fast.monitor.synthetic import Simulation, simulate
from ecusum_fast.settings import Score


def scores_of(a, **fields):
    return replace(replay(np.arange(len(a)), **fields), a=np.float32(a))


def null_streams(count, length, mean):
    """All or nothing, with E[a] = mean: the null's edge, where false alarms are likeliest."""
    random, blank = np.random.default_rng(0), scores_of(np.zeros(length))
    return (replace(blank, a=np.float32(random.random(length) < mean)) for _ in range(count))


def test_the_e_process_keeps_ville_s_bound_and_the_cusum_does_not():
    alarms = [first_alarms([d.EProcess(), d.ECusum()], s) for s in null_streams(4000, 1000, 0.41)]
    e_process, cusum = (np.array(alarms) != NEVER).mean(axis=0)
    assert 0.03 < e_process <= 0.05
    assert cusum > 0.5


def test_shiryaev_roberts_keeps_its_run_length():
    detector = d.ShiryaevRoberts(run_length=100)
    alarms = np.array([first_alarms([detector], s) for s in null_streams(1500, 1500, 0.41)])
    assert NEVER not in alarms
    assert 100 <= (alarms + 1).mean() < 150


def test_shiryaev_roberts_equals_its_recursion():
    a, forced = np.random.default_rng(1).random(40), np.isin(np.arange(40), [10, 11, 25])
    detector, levels, expected = d.ShiryaevRoberts(lambdas=(0.2, 1.0)), np.zeros(2), []
    for t in range(40):
        levels = np.zeros(2) if t in (10, 30) else levels
        if not forced[t]:
            levels = (levels + 1) * (1 + np.array([0.2, 1.0]) * (a[t] - 0.41))
        expected.append(levels.mean())
    actual = detector.statistic(scores_of(a, forced=forced, resets=[10, 30]))
    np.testing.assert_allclose(np.exp(actual), expected, rtol=1e-5)


def test_the_baselines_by_hand():
    scores = scores_of([0] * 5, entropy=[1, 1, 1, 3, 14], logprob=[-1, -4, -1, -3, -1])
    band = np.sqrt(2 * np.arange(1, 6) * math.log(40))
    np.testing.assert_allclose(d.Martingale().statistic(scores), np.array([0, 3, 3, 3, 10]) / band)
    np.testing.assert_allclose(d.EntropyRatio(window=1).statistic(scores), [1, 1, 1, 2, 3.5])
    detectors = [d.Martingale(tau=0.7), d.Martingale(), d.EntropyRatio(window=1), d.Length(cap=2)]
    assert first_alarms([*detectors, d.Length(cap=5)], scores) == [1, 4, 4, 2, NEVER]


def test_quality_by_hand():
    lengths, alarms = np.array([10, 20, 30, 100, 100]), np.array([NEVER, 9, NEVER, 49, 19])
    labels = lengths, np.array([1, 1, 0, 0, 0], bool), np.array([0, 0, 0, 1, 1], bool)
    result = assess(alarms, *labels)
    expected = {"false_alarm_rate": 1 / 2, "recall": 2 / 3, "precision": 2 / 3, "base_rate": 0.6}
    expected |= {"tokens_saved": 140, "runaway_share_saved": 0.65, "median_alarm_position": 19}
    expected["phi"] = np.corrcoef(alarms != NEVER, ~labels[1])[0, 1]
    assert {key: result[key] for key in expected} == pytest.approx(expected)
    cap = matched_length_cap(1, *labels)
    assert (cap["cap"], cap["false_alarm_rate"], cap["recall"]) == (10, 0.5, 1)
    assert assess(np.full(5, NEVER), *labels)["precision"] is None


@pytest.mark.parametrize("seed", [0, 1])
def test_the_synthetic_check(seed):
    regimes = simulate(Simulation(seed=seed), Score(), [d.Martingale(), d.ECusum()])["regimes"]
    assert [regime["ecusum"] for regime in regimes.values()] == [0, 1, 0, 1]
    healthy, loop, drift, _ = (regime["mean_entropy"] for regime in regimes.values())
    assert loop < 0.2 < healthy < 2 < drift
