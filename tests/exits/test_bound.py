"""The statistics, the replay and the rank, on traces that are made up here."""

import math

import numpy as np
import pytest

from ecusum_fast.control.calibration.exits.recorded import Recorded
from ecusum_fast.control.calibration.exits.replay import BudgetReplay, Replay, figures, threshold
from ecusum_fast.control.calibration.exits.section import fitted_section
from ecusum_fast.control.calibration.rank import smallest_delta, traces_needed
from ecusum_fast.errors import CannotCalibrate
from ecusum_fast.policies.exits.probe import Probe
from ecusum_fast.policies.exits.settings import Exit
from ecusum_fast.tasks.grading.final import Final, read_own

PLAIN = Exit(name="probe", statistic="confidence", gap=100)


def probes(*found):
    return [
        Probe(position=100 * count, answer=answer, logprob=logprob, cost=10)
        for count, (answer, *logprob) in enumerate(found, 1)
    ]


def recorded(item, final, *found):
    return Recorded(str(item), 1000, 900, probes(*found), Final.of(final), True, is_seven)


def is_seven(probe):
    return probe.answer == "7"


def test_each_statistic_by_hand():
    found = probes(("1", -0.5, -1.5), ("2", -0.1, -0.3), (None, -0.1), (" 2", 0, -1), ("2", -1, 0))
    values = {
        rule: Exit(**{"name": "probe", key: rule}).values(found)
        for key, rules in [("statistic", ("confidence", "steady")), ("name", ("deer", "dynasor"))]
        for rule in rules
    }
    assert values["confidence"] == pytest.approx([-2, -0.4, -math.inf, -1, -1])
    steady = [-1, -0.2, -math.inf, -math.sqrt(1e-9 / 8), -1 / math.sqrt(27)]
    assert values["steady"] == pytest.approx(steady)
    assert values["deer"][1:3] == pytest.approx([0.8228278, -math.inf])
    assert values["dynasor"] == [1, 1, -math.inf, 1, 2]
    assert Exit(name="deer").values(probes(*[("1", 0)] * 11))[9:] == [1, -math.inf]


def test_harms_and_endings_by_hand():
    traces = [
        recorded(0, "7", ("1", -3), ("2", -2), ("7.0", -1), ("7", -0.5)),
        recorded(1, "7", ("7", -9), (None, -0.1)),
        recorded(2, None, ("1", -0.1)),
    ]
    replay = Replay(traces, PLAIN)
    assert replay.harms == [-2, -math.inf, -math.inf]
    assert [replay.ending(0, tau).position for tau in (-3.1, -3, -2, -0.5)] == [100, 200, 300, None]
    endings = replay.endings(-2.5)
    # The kept tokens, the probes, three to close the block, and the box.
    assert [ending.tokens for ending in endings] == [200 + 20 + 3 + 10, 1020, 100 + 10 + 3 + 10]
    assert figures(traces, endings) == pytest.approx(
        {"tokens_saved": 1 - 1376 / 3000, "answers_changed": 1 / 3, "accuracy_change": -2 / 3}
        | {"exited": 2 / 3, "probe_share": 50 / 3000}
    )
    assert replay.ending(0, -2, alarm=250)[::3] == (250, True)
    assert replay.ending(0, -2, alarm=350)[::3] == (300, False)
    assert replay.ending(1, 0, alarm=950).position is None
    assert Replay(traces, PLAIN.changed(ending="write_up")).ending(0, -2).tokens == 433
    assert Replay(traces, PLAIN.changed(gap=150)).ending(0, -2).position == 400
    assert BudgetReplay(traces, PLAIN).harms == [299, 899, -math.inf]


def test_the_rank_is_the_method_s_and_an_item_counts_once():
    assert threshold([[float(harm)] for harm in range(1, 200)], 0.02) == 196
    assert threshold([[float(harm)] * 3 for harm in range(1, 200)], 0.02) == 196
    assert math.isfinite(threshold([[-math.inf]] * 49, 0.02))
    with pytest.raises(CannotCalibrate, match=r"at least 49, and there are 48.*delta=0.021"):
        threshold([[0.0] * 5] * 48, 0.02)
    assert all(traces_needed(smallest_delta(items)) <= items for items in range(2, 1200))


def drawn(random, item, samples, levels):
    """An item's samples share most of their luck. Few `levels` make ties."""
    luck = random.exponential(size=3)
    for _ in range(samples):
        doubts = luck * random.uniform(0.9, 1.1, size=3)
        doubts = np.ceil(doubts * levels) / levels if levels else doubts
        yield recorded(item, "7", *zip(random.choice(["1", "7"], 3), -doubts, strict=True))


@pytest.mark.parametrize(
    ("rule", "samples", "levels"),
    [
        ({"statistic": "confidence"}, (1, 1), None),
        ({"statistic": "confidence"}, (1, 1), 8),
        ({"statistic": "steady"}, (4, 4), None),
        ({"statistic": "steady"}, (1, 5), 8),
        ({"name": "deer"}, (1, 5), None),
        ({"name": "dynasor"}, (2, 2), None),
    ],
)
def test_a_new_item_s_answer_changes_at_most_at_the_rate_delta(rule, samples, levels):
    """The items are exchangeable, so each is the new one in turn, and the mean is exact."""
    random, rates = np.random.default_rng(0), []
    for _ in range(30):
        counts = random.integers(*samples, size=20, endpoint=True)
        traces = [t for item, n in enumerate(counts) for t in drawn(random, item, n, levels)]
        replay, changed = Replay(traces, PLAIN.changed(**rule)), []
        for new in map(str, range(20)):
            tau = replay.fit(0.15, [i for i, t in enumerate(traces) if t.item_id != new])
            own = [i for i, trace in enumerate(traces) if trace.item_id == new]
            changed.append(np.mean([replay.ending(index, tau).changed for index in own]))
        rates.append(np.mean(changed))
    assert max(rates) <= 0.15 + 1e-12
    assert np.mean(rates) > (0.05 if levels or rule.get("name") == "dynasor" else 0.1)


def test_a_calibration_that_saves_nothing_says_so(caplog):
    traces = [recorded(item, "7", ("1", -0.1), ("7", -0.1)) for item in range(49)]
    section = fitted_section(Replay(traces, PLAIN), PLAIN)
    assert section["saves_nothing"] and section["expected"]["exited"] == 0
    assert "saves nothing" in caplog.text


@pytest.mark.parametrize(
    ("text", "same", "other"),
    [
        ("So \\boxed{B}", "\\text{(B)}", "C"),
        ("So \\boxed{\\textbf{(C)}}", "C", "D"),
        ("The answer is (B).", "B", "A"),
        ("So \\boxed{\\frac{1}{2}}", "0.5", "2"),
        ("The answer is 1,200.", "1200", "12"),
    ],
)
def test_letters_and_numbers_are_compared_by_what_they_mean(text, same, other):
    final = read_own(text, False, [other, same])
    assert [final.is_changed_by(answer) for answer in (same, other, None)] == [False, True, True]
