from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from ecusum_fast import Decoder, read_traces, replay
from ecusum_fast.control.calibration.lots import matched
from ecusum_fast.monitor.detectors import Random
from ecusum_fast.monitor.lots import chances_among, chances_by_hazard
from tests.helpers import random_prompts, repetitive_model
from tests.remedies.conftest import summary

REPEATS = {"detector": "redundancy", "stale_ngram": 4, "tau": 9}
OPTIONS = {"max_new_tokens": 80, "temperature": 1.0}


def test_chances_by_hand():
    # Four of five sequences pass position 2, and two pass 6.
    lengths = np.array([2, 5, 6, 9, 9])
    assert chances_among(np.array([2, 6]), lengths, 5).tolist() == [1 / 4, 1 / 2]
    assert chances_among(np.array([2, 6]), lengths, 10).tolist() == [1 / 8, 1 / 4]
    assert chances_among(np.array([2, 6, 6]), lengths, 5).tolist() == [1 / 4, 1 / 2, 1 / 4]
    # One of four at position 2, and then one of the two that are left at 6.
    by_hazard = chances_by_hazard(np.array([2, 6]), np.array([2, 5, 9]))
    np.testing.assert_allclose(by_hazard, [1 / 4, 3 / 4 * 1 / 2])


@pytest.fixture(scope="module")
def writer(tokenizer):
    return Decoder(repetitive_model(num_hidden_layers=1), tokenizer, device="cpu")


@pytest.mark.parametrize("knows_lengths", [True, False])
def test_lots_match_a_run_s_rate_positions_and_cuts(writer, knows_lengths):
    prompts, remedy = random_prompts(*[3] * 600), {"policy": "no_marker", "rewind": "change_point"}
    vanilla = writer.generate(prompts, **OPTIONS)
    run = writer.generate(prompts, **remedy, **REPEATS, **OPTIONS)
    detector = matched(Random(), run, vanilla if knows_lengths else ())
    by_lot = writer.generate(prompts, detector=detector, **remedy, **OPTIONS)

    def firsts(traces):
        steps = [trace.interventions[0] for trace in traces if trace.interventions]
        return np.array([(s.position, len(s.dropped.token_ids)) for s in steps])

    theirs, ours = firsts(run), firsts(by_lot)
    assert 100 < len(theirs) < 450
    assert stats.binomtest(len(ours), 600, len(theirs) / 600).pvalue > 0.01
    assert stats.ks_2samp(theirs.sum(axis=1), ours.sum(axis=1)).pvalue > 0.01
    assert stats.ks_2samp(theirs[:, 1], ours[:, 1]).pvalue > 0.01
    retries = [sum(len(trace.interventions) for trace in traces) for traces in (run, by_lot)]
    assert retries[0] > len(theirs) and retries[1] > len(ours)
    assert retries[1] == pytest.approx(retries[0], rel=0.2)


def test_lots_read_nothing_of_the_trace(writer, decoder):
    prompts, options = random_prompts(*[3] * 40), OPTIONS | {"ignore_eos": True}
    detector = matched(Random(), writer.generate(prompts, "vanilla", **REPEATS, **options))

    def alarms(model, prompts, **changes):
        traces = model.generate(prompts, "vanilla", detector=detector, **options | changes)
        return [trace.alarms for trace in traces]

    expected = alarms(writer, prompts)
    assert len({tuple(each) for each in expected}) > 10
    assert alarms(decoder, prompts[::-1], temperature=0) == expected
    assert alarms(writer, prompts, seed=1) != expected != alarms(writer, prompts, lot_seed=1)
    bare = replace(replay(range(80)), token_ids=None, a=np.full(80, np.nan))
    assert detector.statistic(bare).tolist() == detector.statistic(replay([0] * 80)).tolist()


def test_the_command_takes_a_run_and_replays_as_it_decoded(cli, keys):
    repeats = "detector=redundancy", "detector.stale_ngram=4", "detector.tau=9"
    cli("eval", *keys, *repeats, "policy=guard", "policy.ending=answer", "out=guard")
    lots = "detector=random", "detector.like=guard"
    printed = cli("eval", *keys, "control=guard", *lots, "policy.ending=answer", "out=lots")
    assert "like those of guard" in printed.err and not Path("lots/calibration").exists()
    rates = [summary(run)["alarm_rate"] for run in ("guard", "lots")]
    assert rates[0] > 0.15 and rates[1] == pytest.approx(rates[0], abs=0.1)

    cli("eval", *keys, "policy=vanilla", *lots, "out=watched")
    cli("rescore", "traces=watched", *lots, "out=replay")
    assert summary("replay")["alarm_rate"] == summary("watched")["alarm_rate"]
    for acting, watched in zip(read_traces("lots"), read_traces("watched"), strict=True):
        # Near its token limit the guard ends a sequence without any alarm.
        assert acting.alarms[:1] == watched.alarms or len(watched.token_ids) >= 40
    cli("report", "runs=[watched,guard,lots]", "out=page")

    Path("guard/summary.json").unlink()
    for arguments, cause in [
        (["detector=random"], "detector.like=RUN"),
        (["detector=random", "detector.like=nowhere"], "detector.like: there is no folder"),
        (lots, "is unfinished"),
        (["detector=random", "detector.like=lots", "detector.lengths=lots"], "no vanilla run"),
        (["detector=random", "detector.like=lots", "detector.tau=2"], "no threshold"),
    ]:
        assert cause in cli("eval", *keys, *arguments, status=2).err
    assert "needs no calibration" in cli("calibrate", "traces=watched", *lots, status=2).err
