"""Wrong verdicts are as rare as promised, in seeded simulations and on real grades."""

import json
import statistics
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from ecusum_fast import audit
from ecusum_fast.evaluation.audit.live import Grades, Prefix
from ecusum_fast.evaluation.audit.verdicts import Judge, audit_order
from ecusum_fast.evaluation.jobs.job import Job

TRIALS, MARGIN = 2000, 0.03


def live_verdict(gains, delta):
    (judge := Judge(MARGIN, delta)).add(gains)
    return (judge.early_verdict() if judge.certain_after else judge.last_verdict()).name


def is_wrong(verdict, change):
    truth = {"worse": change < 0, "better": change > 0, "no_worse": change > -MARGIN}
    return not truth.get(verdict, True)


def gains_of(random, items, broken, fixed, samples=1):
    """With several samples, items differ in difficulty, and some of them change as a whole."""
    changed = random.choice([-1, 0, 1], items, p=[broken, 1 - broken - fixed, fixed])
    if samples == 1:
        return changed
    chances = random.beta(0.5, 0.5, items)
    noise = np.subtract(*random.binomial(samples, chances, (2, items))) / samples
    return np.where(changed, changed, noise)


@pytest.mark.parametrize(
    ("items", "broken", "fixed", "samples", "candidates", "delta"),
    [
        pytest.param(500, 0.08, 0.08, 1, 1, 0.05, id="equal models"),
        pytest.param(30, 0.25, 0.25, 1, 1, 0.05, id="equal models, few items"),
        pytest.param(1000, 0.08, 0.05, 1, 1, 0.05, id="a loss of the margin"),
        pytest.param(96, 0.03, 0.0, 1, 1, 0.05, id="the margin, with no item fixed"),
        pytest.param(124, 0.03, 0.0, 1, 1, 0.01, id="the same at a low risk"),
        pytest.param(300, 0.0, 0.0, 8, 1, 0.05, id="several samples"),
        pytest.param(300, 0.03, 0.0, 16, 1, 0.05, id="several samples, and the margin"),
        pytest.param(300, 0.1, 0.1, 1, 4, 0.05, id="several candidates"),
    ],
)
def test_a_verdict_is_seldom_wrong(items, broken, fixed, samples, candidates, delta):
    random, change = np.random.default_rng(0), round(fixed - broken, 9)

    def any_is_wrong():
        drawn = [gains_of(random, items, broken, fixed, samples) for _ in range(candidates)]
        return any(is_wrong(live_verdict(gains, delta / candidates), change) for gains in drawn)

    assert sum(any_is_wrong() for _ in range(TRIALS)) <= delta * TRIALS


def test_wrong_traces_that_finish_last_mislead_no_verdict():
    random, job, order = np.random.default_rng(0), Job(), list(map(str, range(100)))

    def graded(item, correct):
        flags = {"grading_timed_out": False, "grading_error": None}
        return SimpleNamespace(item_id=item, sample=0, correct=correct, **flags)

    wrong = naive = 0
    for _ in range(TRIALS):
        theirs, ours = random.random((2, len(order))) < 0.5
        reference = Grades(job)
        for item, correct in zip(order, theirs, strict=True):
            reference.note(graded(item, correct))
        prefix = Prefix(order, reference, job, Judge(MARGIN, 0.05))
        finishing = np.argsort(~ours + random.random(len(order)) / 2)
        for place in finishing:
            prefix.note(graded(order[place], ours[place]))
        assert prefix.judge.gains == (1.0 * ours - theirs).tolist()
        wrong += is_wrong(live_verdict(prefix.judge.gains, 0.05), 0)
        (hasty := Judge(MARGIN, 0.05)).add((1.0 * ours - theirs)[finishing])
        naive += hasty.certain_after is not None
    assert wrong <= 0.05 * TRIALS < 0.9 * TRIALS < naive


def test_the_first_certain_moment_is_worked_out_by_hand():
    """Each broken item multiplies a bettor's wealth by 1 + its share, and 200 is enough."""
    wealth = [np.mean((1 + np.linspace(0.05, 0.95, 10)) ** count) for count in range(20)]
    (judge := Judge(MARGIN, 0.05)).add([-1] * 20)
    assert judge.certain_after == np.argmax(np.array(wealth) > 200) == 11
    verdict = judge.early_verdict()
    assert (verdict.name, verdict.items_used, verdict.difference["low"]) == ("worse", 11, -1)


def test_as_many_items_as_it_asks_for_would_decide():
    gains = [-1] * 6 + [1] * 5 + [0] * 89
    (judge := Judge(MARGIN, 0.05)).add(gains)
    needed = judge.last_verdict().items_needed
    for copies, expected in (needed // 100 - 1, "undecided"), (needed // 100 + 1, "no_worse"):
        (judge := Judge(MARGIN, 0.05)).add(gains * copies)
        assert judge.last_verdict().name == expected


def test_real_grades_get_the_known_verdicts(shared, tmp_path):
    files = [shared / f"data/quantized-grades/{name}.jsonl" for name in ("original", "awq3")]
    found = {}
    for name in "awq3", "awq4", "kv4":
        result = audit(runs=[files[0], files[0].with_stem(name)], out=tmp_path / name)
        (found[name],) = result["candidates"]
    assert result["reference"]["accuracy"]["value"] == 0.85
    changes = {name: round(100 * each["difference"]["value"], 1) for name, each in found.items()}
    assert changes == {"awq3": -32.4, "awq4": -1.6, "kv4": -0.8}
    assert [each["verdict"] for each in found.values()] == ["worse", "undecided", "undecided"]
    ends = [found["awq4"]["difference"][end] for end in ("low", "high")]
    assert ends == pytest.approx([-0.046, 0.014], abs=0.002)
    assert (
        found["awq3"]["sentence"]
        == "awq3 is worse by 32 points, mostly because it gives no answer."
    )

    def grades(path):
        rows = map(json.loads, Path(path).read_text().splitlines())
        return {row["item_id"]: row["correct"] for row in rows}

    before, after = map(grades, files)
    used = []
    for seed in range(200):
        judge = Judge(MARGIN, 0.05)
        judge.add(after[item] - before[item] for item in audit_order(before, seed))
        used.append(judge.certain_after)
    assert statistics.median(used) <= 60 and used[0] == found["awq3"]["items_used"]
