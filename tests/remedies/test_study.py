import csv
from pathlib import Path

import pytest

from ecusum_fast import read_traces
from ecusum_fast.evaluation.analysis.remedies import finding
from tests.remedies.conftest import summary
from tests.remedies.test_mgtb import SMALL

ARMS = "vanilla paper paper_by_lot mgtb mgtb_by_lot rescue rescue_by_lot rescue_by_cap original"


def test_the_study_sets_each_remedy_beside_its_controls(cli, keys, models):
    command = "study", "preset=accuracy", *keys, "data.limit=40", "calibration.items=120"
    command += "calibration.healthy=finished", "detector.delta=0.3", "seeds=[0,1]"
    command += f"rescue.path={models[1]}", "rescue.precision=fp32"
    command += "arms.paper.detector.mu0=0.1", "arms.paper.detector.tau=0.3", "out=study"
    command += tuple(f"arms.mgtb.detector.{key}={value}" for key, value in SMALL.items())
    assert "remedies.pdf" in cli(*command).out
    rows = {row["name"]: row for row in summary("study")["remedies"]["fp32"]}
    assert list(rows) == ARMS.split() and Path("study/remedies.pdf").stat().st_size

    def traces(arm):
        return [trace for seed in "01" for trace in read_traces(f"study/runs/fp32/{arm}/{seed}")]

    accuracy = {arm: sum(trace.correct for trace in traces(arm)) / 80 for arm in rows}
    for remedy in "paper", "mgtb", "rescue":
        row, control = rows[remedy], rows[f"{remedy}_by_lot"]
        lead = accuracy[remedy] - accuracy[f"{remedy}_by_lot"]
        assert row["over_control"]["value"] == pytest.approx(lead)
        change = accuracy[remedy] - accuracy["vanilla"]
        assert row["accuracy_difference"]["value"] == pytest.approx(change)
        assert (
            0
            < control["alarm_rate"]["value"]
            == pytest.approx(row["alarm_rate"]["value"], abs=0.15)
        )
    shares = [rows[arm]["rescued"]["value"] for arm in ("rescue", "rescue_by_cap")]
    assert shares[0] == pytest.approx(shares[1], abs=0.1)
    for trace, original in zip(traces("rescue"), traces("original"), strict=True):
        assert trace.rescue_tokens is None or trace.token_ids == original.token_ids
    with Path("study/remedies.csv").open(encoding="utf-8-sig") as file:
        assert [row["name"] for row in csv.DictReader(file)] == list(rows)
    assert "Remedies for fp32" in Path("study/report.html").read_text()

    stamps = {path: path.stat().st_mtime_ns for path in Path("study").rglob("*.parquet")}
    cli(*command)
    assert stamps == {path: path.stat().st_mtime_ns for path in Path("study").rglob("*.parquet")}


def test_mistakes_are_refused_before_any_decoding(cli, keys):
    for arguments, cause in [
        (["preset=accuracy"], "needs a second model"),
        (["preset=paper", "rescue.precision=bf16"], "an arm that rescues"),
        (["+arms.x.like=nothing"], "no arm with a remedy"),
        (["+arms.x={like:ecusum,policy:{name:guard}}"], "no other settings"),
        (["+arms.x={policy:{name:mgtb},detector:{name:mgtb}}"], "give it a calibration"),
    ]:
        assert cause in cli("study", *keys, *arguments, status=2).err
    assert not [*Path().rglob("*.parquet")]


@pytest.mark.parametrize(
    ("lows", "expected"),
    [
        ((0, 0.1, 0.1), "no change shown"),
        ((-0.3, 0.1, 0.1), "a loss"),
        ((0.1, 0, 0.1), "a gain, not shown to be the detector's"),
        ((0.1, 0.1, -0.1), "a gain over lots, and none shown over a cap"),
        ((0.1, 0.1, 0.1), "a gain that the detector earned"),
    ],
)
def test_no_gain_is_claimed_whose_interval_holds_zero(lows, expected):
    keys = "accuracy_difference", "over_control", "over_cap"
    row = {key: {"low": low, "high": low + 0.2} for key, low in zip(keys, lows, strict=True)}
    assert finding(row) == expected
