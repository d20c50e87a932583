"""Record, calibrate, replay and exit, through the commands."""

import json
import shutil
from pathlib import Path

import pytest
from pyarrow import parquet

from ecusum_fast import read_traces
from ecusum_fast.policies.exits.settings import CUE
from tests.helpers import assert_same_traces

DELTA = "exit.delta=0.1"


def read(folder, name="summary"):
    return json.loads(Path(folder, f"{name}.json").read_text())


def positions(folder):
    return [trace.exit_position for trace in read_traces(folder)]


def test_a_live_run_exits_where_the_replay_says(cli, run):
    cli("eval", *run, "policy=vanilla", "exit=record", "out=recorded")
    assert (read("recorded")["exited"], read("recorded")["probe_tokens"]) == (
        0,
        5 * len(CUE + "{7}"),
    )
    for rule in "probe", "deer", "dynasor":
        fitting = f"exit={rule}", DELTA, "traces=recorded", "splits=4"
        assert "is expected to save" in cli("calibrate", *fitting, f"out={rule}").out
        cli("rescore", *fitting[:3], f"out={rule}/replay")
        cli("eval", *run, "policy=vanilla", f"exit={rule}", f"calibration={rule}", f"out={rule}/on")
        fitted, live = read(rule, "calibration"), read(f"{rule}/on")
        (point,) = (p for p in read(f"{rule}/replay")["exit"]["rules"][rule] if p["delta"] == 0.1)
        assert positions(f"{rule}/on") == point["exit_positions"]
        assert len(set(point["exit_positions"])) > 1
        assert (fitted["exit"]["tau"], fitted["exit"]["gap"]) == (point["tau"], 20)
        assert live["exited"] == fitted["exit"]["expected"]["exited"] > 0.5
        assert live["mean_tokens"] == pytest.approx(point["mean_tokens"], rel=0.03)
        assert live["accuracy"] == pytest.approx(point["accuracy"])
        pairs = zip(read_traces("recorded"), read_traces(f"{rule}/on"), strict=True)
        changed = sum(late.answer != early.answer for late, early in pairs) / 24
        assert changed == pytest.approx(point["answers_changed"]) and changed <= 0.1
        whole = read("recorded")["mean_tokens"] - read("recorded")["probe_tokens"]
        saved = 1 - live["mean_tokens"] / whole
        assert fitted["validation"]["exit"]["tokens_saved"] == pytest.approx(saved, abs=0.06)
        assert fitted["exit"]["saves_nothing"] == (saved < 0) == (rule == "dynasor")
    assert Path("probe/replay/exits.pdf").stat().st_size > 5000

    for arguments, words in [
        (("calibrate", "exit=probe", "traces=recorded"), "at least 49, and there are 24"),
        (("calibrate", "exit=probe", DELTA, "traces=probe/on"), "hides their final answers"),
        (("calibrate", "exit=probe", DELTA, "exit.gap=5", "traces=recorded"), "exit.gap=20"),
        (("calibrate", "exit=record", "traces=recorded"), "Name a rule"),
        (("eval", *run, "exit=probe", "calibration=deer"), "calibrates exit=deer"),
    ]:
        assert words in cli(*arguments, "out=refused", status=2).err


def test_a_sweep_decodes_once_and_a_run_resumes(cli, run):
    run += ["policy=vanilla", "data.limit=4", "exit=probe"]
    cli("eval", "-m", *run, "exit.tau=-0.1,-0.01", "exit.ending=answer,write_up", "out=sweep")
    assert len(list(Path("sweep/.vanilla").iterdir())) == 1
    for cell, ending in (2, "answer"), (3, "write_up"):
        command = "eval", *run, "exit.tau=-0.01", f"exit.ending={ending}", f"out={ending}"
        cli(*command)
        assert_same_traces(read_traces(f"sweep/{cell}"), read_traces(ending))
        assert all(t.reused_tokens >= t.exit_position for t in read_traces(f"sweep/{cell}"))
    whole, table = list(read_traces("write_up")), parquet.read_table("write_up/traces")
    shutil.rmtree("write_up/traces"), Path("write_up/summary.json").unlink()
    Path("write_up/traces").mkdir()
    parquet.write_table(table.slice(0, 2), "write_up/traces/part-000000000.parquet")
    assert "exit.gap" in cli(*command, "exit.gap=30", status=2).err
    assert "holds 2 of 4" in cli(*command).err
    assert_same_traces(read_traces("write_up"), whole)
    assert [t.probes for t in read_traces("write_up")] == [t.probes for t in whole]


@pytest.mark.parametrize("switch", ["control=commit", "exit=probe"])
def test_it_calibrates_itself_on_other_items(cli, run, switch):
    command = "eval", *run, switch, DELTA, "data.limit=3", "auto_calibration.items=12", "out=run"
    assert "expected to save" in cli(*command).err
    fitted = read("run/calibration", "calibration")["exit"]
    others = {trace.item_id for trace in read_traces("run/calibration/.run")}
    assert fitted["items"] == 12 and not others & {trace.item_id for trace in read_traces("run")}
    assert read("run")["exited"] == 1
    assert "Calibrating" not in cli(*command).err


def test_with_too_few_items_commit_goes_on_without_probes_and_probe_stops(cli, run):
    said = cli("eval", *run, "control=commit", "data.limit=2", "out=run").err
    assert "exit=probe is off" in said and read("run")["probe_tokens"] == 0
    assert "at least 49" in cli("eval", *run, "exit=probe", "data.limit=2", "out=b", status=2).err


def test_python_calibrates_on_other_prompts(thinking):
    prompts = [f"Put {count} in \\boxed{{}}." for count in range(12)]
    settings = {"exit_delta": 0.1, "exit_gap": 20, "calibration_prompts": prompts[2:]}
    for switch in {"control": "commit"}, {"exit": "probe"}:
        traces = thinking.decoder().generate(prompts[:2], **switch, **settings)
        assert all(trace.exit_position for trace in traces)


def test_a_study_runs_each_rule_live_and_draws_the_replay(cli, run):
    sizes = "data.limit=10", "calibration.items=10", "arms.commit.detector.delta=0.1"
    cli("study", "preset=commit", *run, DELTA, *sizes, "out=s")
    summary, page = read("s"), Path("s/report.html").read_text()
    (curves,) = summary["exits"].values()
    assert {"probe", "deer", "dynasor", "thinking_budget"} <= set(curves["rules"])
    arms = {
        path.parent.parent.name: read(path.parent) for path in Path("s/runs").rglob("summary.json")
    }
    assert arms["vanilla"]["probe_tokens"] == arms["recorded"]["exited"] == 0
    for name in "probe", "write_up", "commit", "deer", "deer_calibrated", "dynasor_calibrated":
        assert arms[name]["exited"] > 0.5
    assert 'class="exits"' in page and '"probes":[{"position":' in page
    assert Path("s/exits-fp32.png").exists()
