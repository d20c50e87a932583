import json
from dataclasses import replace

import numpy as np
import pytest

from ecusum_fast import UsageError, replay
from ecusum_fast.control.calibration.fitting import Fitting, fit
from ecusum_fast.control.calibration.rank import threshold_over_items
from ecusum_fast.control.calibration.validation import validate
from ecusum_fast.monitor.detectors import ECusum, Length
from ecusum_fast.monitor.quality import Labelled


def healthy_traces(count, seed=0, samples=1):
    """Scores that wander slowly, which breaks every assumption but exchangeability."""
    random, blank = np.random.default_rng(seed), replay(np.arange(200))
    walks = 0.3 + random.normal(scale=0.02, size=(count, 200)).cumsum(axis=1)
    scores = (replace(blank, a=np.float32(walk.clip(0, 1))) for walk in walks)
    return [Labelled(str(i // samples), each, True, False) for i, each in enumerate(scores)]


@pytest.mark.parametrize(("count", "rank"), [(19, 19), (39, 38), (40, 39), (99, 95)])
def test_the_threshold_is_just_above_the_right_peak(count, rank):
    tau = threshold_over_items(map(str, range(count)), range(count, 0, -1), 0.05)
    assert rank < np.float32(tau) < rank + 1e-4


def test_conformal_calibration_keeps_its_rate_under_autocorrelation():
    result = validate(healthy_traces(300), ECusum(), Fitting(), splits=40)["detector"]
    assert 0.02 < result["false_alarm_rate"] < 0.06


def test_quantile_calibration_pools_the_healthy_scores():
    traces = healthy_traces(6)
    traces[0] = replace(traces[0], healthy=False)
    detector = fit(traces, ECusum(), Fitting(method="quantile")).detector
    assert detector.mu0 == pytest.approx(np.percentile([t.scores.a for t in traces[1:]], 90))
    assert detector.tau == pytest.approx(np.log(20))


def test_samples_of_one_item_stay_together():
    result = fit(healthy_traces(120, samples=3), ECusum(), Fitting())
    assert result.fit_traces == 60
    assert len({trace.item_id for trace in result.threshold_traces}) == 20


def test_the_rank_counts_items_and_not_their_samples():
    traces = [
        Labelled(str(length), replay(np.arange(length)), True, False) for length in range(1, 20)
    ]
    for copies in 1, 5:  # Of 19 items it is the longest, however often the short ones stand.
        assert int(fit(traces + traces[:9] * 4 * copies, Length(), Fitting()).detector.tau) == 19
    with pytest.raises(UsageError, match="at least 19 .* 50 of these 50 .* only 10 items"):
        fit(traces[:10] * 5, Length(), Fitting())


def test_too_few_healthy_traces_are_refused_with_the_number_needed():
    assert len(fit(healthy_traces(20), ECusum(), Fitting()).threshold_traces) == 19
    with pytest.raises(UsageError, match="at least 20 healthy traces.* 19 of these"):
        fit(healthy_traces(19), ECusum(), Fitting())


@pytest.mark.parametrize(("truncated", "suggested"), [(False, True), (True, False)])
def test_a_wider_label_is_suggested_only_where_it_adds_a_trace(truncated, suggested):
    traces = healthy_traces(20)
    traces[0] = replace(traces[0], healthy=False, truncated=truncated)
    with pytest.raises(UsageError, match="Decode more problems") as caught:
        fit(traces, ECusum(), Fitting())
    assert ("healthy=finished" in str(caught.value)) == suggested


@pytest.mark.slow
def test_real_long_traces(r1_traces, cli, tmp_path):
    cli("rescore", f"traces={r1_traces}", "out=defaults")
    defaults = json.loads((tmp_path / "defaults" / "summary.json").read_text())
    assert (defaults["healthy"], round(defaults["false_alarm_rate"], 2)) == (133, 0.63)
    cli("calibrate", f"traces={r1_traces}", "splits=200", "out=fitted")
    result = json.loads((tmp_path / "fitted" / "calibration.json").read_text())["validation"]
    assert result["detector"]["false_alarm_rate"] <= 0.055
    assert result["detector"]["runaway_recall"] >= 0.75
    cli("calibrate", f"traces={r1_traces}", "splits=40", "detector=positional", "out=fitted")
    result = json.loads((tmp_path / "fitted" / "calibration.json").read_text())["validation"]
    saved = [result[name]["runaway_share_saved"] for name in ("detector", "length_baseline")]
    assert saved[0] > saved[1]


@pytest.mark.slow
def test_redundancy_beats_a_length_cap_on_real_traces(shared, r1_traces, made_model, cli, tmp_path):
    results = []
    for file in r1_traces, *sorted((shared / "data" / "long-traces").glob("*.jsonl.gz")):
        if "aime" in file.name:  # Its right answers are to 19 problems, too few to hold any out.
            continue
        source = f"traces={file}", f"tokenizer={made_model('r1-tiny')}"
        cli("calibrate", *source, "detector=redundancy", "splits=200", "held_out=0.1", "out=c")
        results.append(json.loads((tmp_path / "c" / "calibration.json").read_text())["validation"])
    assert max(result["detector"]["false_alarm_rate"] for result in results) <= 0.06
    assert len(results) == 3 and np.mean([result["lead"] for result in results]) >= 0.10
