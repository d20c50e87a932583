"""The offline commands and `study`, end to end."""

import json
import shutil
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest
from pyarrow import parquet

from ecusum_fast import read_traces
from ecusum_fast.evaluation.analysis.runs import Run
from tests.helpers import assert_same_traces


def read(path):
    return json.loads(Path(path).read_text())


def regrade(run, correct):
    table = parquet.read_table(file := Path(run) / "traces" / "traces.parquet")
    column = pa.array([index in correct for index in range(len(table))])
    parquet.write_table(
        table.set_column(table.column_names.index("correct"), "correct", column), file
    )


@pytest.fixture
def imported(tmp_path):
    """Forty varied healthy traces and ten loops."""
    random = np.random.default_rng(0)
    rows = [
        {"token_ids": random.integers(4, size=60).tolist(), "correct": True, "truncated": False}
        for _ in range(40)
    ]
    rows += [{"token_ids": [1, 2, 3] * 200, "correct": False, "truncated": True}] * 10
    (tmp_path / "t.jsonl").write_text("\n".join(map(json.dumps, rows)))
    return "traces=t.jsonl"


def test_a_grid_equals_its_cells_rescored_alone(cli, imported):
    printed = cli(
        "rescore", imported, "detector.mu0=[0.05,0.41]", "detector.tau=[0.1,3]", "out=grid"
    )
    assert "u is 0" in printed.out
    cells = read("grid/summary.json")["cells"]
    assert (cells[3]["false_alarm_rate"], cells[3]["recall"], cells[3]["phi"]) == (0, 1, 1)
    assert cells[0]["false_alarm_rate"] > 0.5 and cells[3]["length_baseline"]["cap"] == 60
    for cell in cells:
        cli(
            "rescore",
            imported,
            f"detector.mu0={cell['mu0']}",
            f"detector.tau={cell['tau']}",
            "out=one",
        )
        assert read("one/summary.json")["cells"] == [cell]


def test_every_detector_runs_on_a_run_and_the_e_cusum_agrees_with_the_live_one(cli, tiny_run):
    cli("eval", *tiny_run, "policy=vanilla", "out=run")
    for config in (Path(__file__).parents[2] / "conf" / "detector").glob("*.yaml"):
        if config.stem in ("mgtb", "random"):  # They must be fitted: see tests/remedies.
            continue
        cli(
            "rescore", "traces=run", f"detector={config.stem}", *tiny_run[-2:], f"out={config.stem}"
        )
        assert read(f"{config.stem}/summary.json")["detector"] == config.stem
    live = [trace.alarms[0] for trace in read_traces("run") if trace.alarms]
    replayed = read("ecusum/summary.json")
    assert (replayed["alarm_rate"], replayed["median_alarm_position"]) == (
        len(live) / 24,
        np.median(live),
    )


def test_text_is_tokenized_with_the_named_tokenizer(cli, tiny_folder, tmp_path):
    (tmp_path / "t.jsonl").write_text('{"Text": "héllo", "correct": "TRUE", "truncated": 0}')
    assert "tokenizer=" in cli("rescore", "traces=t.jsonl", status=2).err
    cli("rescore", "traces=t.jsonl", f"tokenizer={tiny_folder}", "out=o")
    assert (read("o/summary.json")["tokens"], read("o/summary.json")["healthy"]) == (6, 1)


def test_a_calibration_sets_the_detector_and_warns_elsewhere(cli, imported, tiny_run):
    cli("calibrate", imported, "origin.model=other", "origin.max_new_tokens=600", "out=c")
    fitted = read("c/calibration.json")
    assert "warning" not in cli("rescore", imported, "calibration=c/calibration.json", "out=r").err
    assert read("r/summary.json")["tau"] == fitted["tau"]
    use = "eval", *tiny_run, "data.limit=1", "calibration=c", "out=e"
    assert "Set score.window=128" in cli(*use, "score.window=64", status=2).err
    warning = cli(*use).err
    for part in (
        "model was 'other'",
        "max_new_tokens was 600",
        "its temperature is not known",
        "has_entropy",
    ):
        assert part in warning
    detector = Run(Path("e")).config["detector"]
    assert (detector["mu0"], detector["tau"]) == (fitted["mu0"], fitted["tau"])


def test_compare_gives_the_paper_s_test_and_refuses_other_items(cli, tiny_run):
    cli("eval", *tiny_run, "policy=vanilla", "out=a")
    cli("eval", *tiny_run, "out=b")
    cli("eval", *tiny_run, "policy=vanilla", "sampling.n=3", "out=many")
    regrade("a", range(6))
    regrade("b", range(4, 16))
    cli("compare", "runs=[a,b]", "samples=many", "out=c")
    _, row, *baselines = read("c/summary.json")["runs"]
    assert (row["fixed"], row["broken"], round(row["mcnemar_p"], 2)) == (10, 4, 0.18)
    assert row["accuracy"]["low"] < row["accuracy"]["value"] == 0.5 < row["accuracy"]["high"]
    a, b = read("a/summary.json"), read("b/summary.json")
    assert row["token_overhead"]["value"] == pytest.approx(b["mean_tokens"] / a["mean_tokens"] - 1)
    assert row["time_overhead"] == pytest.approx(b["decode_seconds"] / a["decode_seconds"] - 1)
    assert len(baselines) == 2
    assert all(
        0 <= 24 * (x["mean_tokens"]["value"] - b["mean_tokens"]) + 1e-6 < 60 for x in baselines
    )

    cli("eval", *tiny_run, "data.offset=1", "out=shifted")
    assert "different items" in cli("compare", "runs=[a,shifted]", status=2).err


def test_seeds_are_pooled_without_counting_an_item_twice(cli, tiny_run):
    cli("eval", "-m", *tiny_run, "policy=vanilla,ecusum", "seed=0,1", "out=s")
    for job, correct in enumerate([(), (), range(4), range(4)]):
        regrade(f"s/{job}", correct)
    cli("compare", "runs=s", "out=c")
    row = read("c/summary.json")["runs"][1]
    assert (row["seeds"], row["fixed"], row["mcnemar_p"]) == (2, 8, 0.125)
    assert [seed["fixed"] for seed in row["per_seed"]] == [4, 4]


def test_synthetic_writes_its_summary_and_figure(cli):
    assert "confident_loop" in cli("synthetic", "streams=3", "out=s").out
    assert read("s/summary.json")["regimes"]["confident_loop"]["ecusum"] == 1
    assert Path("s/synthetic.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_the_paper_s_preset(cli, tiny_folder):
    cli(
        "study",
        f"model.path={tiny_folder}",
        "data=demo",
        "data.limit=2",
        "sampling.max_new_tokens=9",
        "out=s",
    )
    rows = read("s/summary.json")["runs"]
    assert [row["name"] for row in rows] == [
        "fp16 vanilla",
        "fp16 ecusum",
        "nf4 vanilla",
        "nf4 ecusum",
    ]
    assert Run(Path(rows[3]["paths"][0])).config["detector"]["mu0"] == 0.41


@pytest.mark.slow
def test_the_full_study_calibrates_apart_reuses_vanilla_and_resumes(cli, tiny_folder):
    arguments = ["study", "preset=full", f"model.path={tiny_folder}", "precision=fp32", "data=demo"]
    arguments += [
        "data.limit=4",
        "seeds=[0,1]",
        "sampling.max_new_tokens=120",
        "detector.delta=0.4",
    ]
    arguments += ["calibration.items=20", "calibration.healthy=finished", "policy.backtrack=20"]
    assert "also evaluated" in cli(*arguments, "calibration.offset=3", status=2).err
    cli(*arguments, "out=s")
    held_out = {trace.item_id for trace in read_traces("s/calibration/fp32/run")}
    assert held_out == set(map(str, range(4, 24)))
    run = Run(Path("s/runs/fp32/entropy_only/1"))
    assert (
        run.config["detector"]["tau"]
        == read("s/calibration/fp32/entropy_only/calibration.json")["tau"]
    )
    assert run.summary["timing_reuses_work"] and run.config["policy"]["backtrack"] == 20
    common = read("s/calibration/fp32/vanilla/calibration.json")["tau"]
    for arm, value in ("repetition", 1.1), ("frequency", 0.3):
        config = Run(Path(f"s/runs/fp32/{arm}/0")).config
        assert (config["sampling"][f"{arm}_penalty"], config["detector"]["tau"]) == (value, common)
    summary = read("s/summary.json")
    assert any("self_consistency" in row["name"] for row in summary["runs"])
    assert "fp32 early_exit" in Path("s/report.html").read_text()

    shutil.move("s/runs/fp32/block", "before")
    cli(*arguments, "out=s", "reuse=false")
    assert_same_traces(read_traces("s/runs/fp32/block/0"), read_traces("before/0"))
    assert "seeds: [0, 1] there, [2] now" in cli(*arguments, "out=s", "seeds=[2]", status=2).err
