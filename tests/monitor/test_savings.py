"""The curves of `rescore`, against stopping and restarting each trace by brute force."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

from ecusum_fast import replay
from ecusum_fast.monitor import savings
from ecusum_fast.monitor.detectors import ECusum
from ecusum_fast.monitor.quality import Labelled
from ecusum_fast.monitor.rescoring import rescore


def made_traces(items, samples):
    random, traces = np.random.default_rng(0), []
    for index in range(items * samples):
        length, right = int(random.integers(40)), bool(random.random() < 0.6)
        scores = replace(replay(np.arange(length)), a=np.float32(random.random(length)))
        traces.append(Labelled(str(index % items), scores, right, not right and length > 30, right))
    return traces


def cost(trace, point):
    if "cap" in point:
        return min(len(trace.scores), point["cap"])
    alarms = np.flatnonzero(ECusum().statistic(trace.scores).astype(float) >= point["tau"])
    return alarms[0] + 1 if len(alarms) else len(trace.scores)


def attempt(order, point, restarts):
    spent = 0
    for number, trace in enumerate(order):
        if number == restarts or cost(trace, point) == len(trace.scores):
            return trace.correct, spent + len(trace.scores)
        spent += cost(trace, point)


@pytest.mark.parametrize("curve", ["detector", "length_cap"])
def test_every_point_equals_brute_force(curve):
    traces = made_traces(3, 4)
    points = rescore(traces, [ECusum()])["savings"][curve]
    assert points[0]["right_lost"] == 0 and len(points) > 3
    for point in points:
        saved = np.array([len(t.scores) - cost(t, point) for t in traces])
        assert point["tokens_saved"] == saved.sum()
        assert point["right_lost"] == sum(
            t.correct for t, s in zip(traces, saved, strict=True) if s
        )
        kept = [t.correct and not s for t, s in zip(traces, saved, strict=True)]
        mean_cost = np.mean([cost(t, point) for t in traces])
        assert list(point["stop"].values()) == pytest.approx([np.mean(kept), mean_cost])
        for restarts in 1, 2, 3:
            orders = (o for item in range(3) for o in itertools.permutations(traces[item::3]))
            expected = np.mean([attempt(order, point, restarts) for order in orders], axis=0)
            assert list(point[f"restart_{restarts}"].values()) == pytest.approx(expected)


def test_no_threshold_beats_the_curve():
    traces = made_traces(30, 1)
    result = rescore(traces, [ECusum()])["savings"]
    assert "sampled" not in result and "stop" not in result["detector"][0]
    for tau in np.linspace(result["detector"][-1]["tau"], 3, 60):
        saved = [(len(t.scores) - cost(t, {"tau": tau}), t.correct) for t in traces]
        lost = sum(right for tokens, right in saved if tokens)
        best = max(p["tokens_saved"] for p in result["detector"] if p["right_lost"] <= lost)
        assert sum(tokens for tokens, _ in saved) <= best


def test_a_long_curve_keeps_its_first_points(monkeypatch):
    whole = rescore(traces := made_traces(60, 1), [ECusum()])["savings"]["detector"]
    monkeypatch.setattr(savings, "MOST_POINTS", 12)
    thinned = rescore(traces, [ECusum()])["savings"]["detector"]
    assert (len(thinned), thinned[:4], thinned[-1]) == (12, whole[:4], whole[-1])
