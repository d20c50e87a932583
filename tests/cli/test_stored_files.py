"""What each format version wrote must open, whole, for good. Never write these files again."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from pyarrow import parquet

from ecusum_fast import read_traces, replay
from ecusum_fast.traces.schema import to_table
from ecusum_fast.traces.storage.formats import FORMAT_VERSION

STORED = Path(__file__).parents[1] / "stored"
SETTINGS = ["model.path=tiny", "precision=fp32", "data=demo", "data.limit=3", "out=run"]
SETTINGS += ["sampling.max_new_tokens=80", "policy.backtrack=8"]
SETTINGS += ["detector.mu0=0.02", "detector.tau=0.15"]
pytestmark = pytest.mark.parametrize(
    "stored", [STORED / f"v{n + 1}" for n in range(FORMAT_VERSION)], ids=lambda p: p.name
)


def older_parts(table, written):
    """Leave out what dropped tokens have gained since that file was written."""
    column = table.schema.get_field_index("interventions")
    field = written.schema.field("interventions")
    return table.set_column(column, field, table[column].cast(field.type))


def test_every_stored_value_is_read(stored):
    written, traces = (
        parquet.read_table(stored / "run" / "traces"),
        list(read_traces(stored / "run")),
    )
    again = older_parts(to_table(traces), written)
    for name in written.column_names:
        expected = written[name].to_pylist()
        assert again[name].to_pylist() == (
            pytest.approx(expected) if name == "mean_logprob" else expected
        )
    assert any(trace.forced.any() for trace in traces)
    for t in traces:
        scores = replay(t.token_ids, t.entropy, forced=t.forced, resets=t.resets, mu0=0.02)
        np.testing.assert_allclose(scores.cusum, t.cusum, atol=1e-5)


def test_the_commands_open_the_run_and_the_calibration(cli, stored):
    shutil.copytree(stored, "old")
    cli("rescore", "traces=old/run", "calibration=old/calibration.json", "out=r")
    fitted, used = (
        json.loads(Path(p).read_text()) for p in ("old/calibration.json", "r/summary.json")
    )
    assert (used["mu0"], used["tau"], used["n"]) == (fitted["mu0"], fitted["tau"], 3)
    assert "ecusum" in cli("compare", "runs=[old/run,old/run]").out
    cli("report", "runs=old/run", "calibration=old/calibration.json", "out=page")
    assert "old/calibration.json: conformal" in Path("page/report.html").read_text()


def test_an_unfinished_run_resumes(cli, stored, tiny_folder):
    shutil.copytree(tiny_folder, "tiny")
    shutil.copytree(
        stored / "run", "run", ignore=shutil.ignore_patterns("summary.json", "*.parquet")
    )
    written = parquet.read_table(stored / "run" / "traces" / "traces.parquet")
    parquet.write_table(written.slice(0, 2), "run/traces/part-000000000.parquet")
    if stored.name == "v1":  # Its markers were injected at the very cut.
        before = {path: path.read_bytes() for path in Path("run").rglob("[!.]*.*")}
        assert "other rules than its start: a marker" in cli("eval", *SETTINGS, status=2).err
        assert {path: path.read_bytes() for path in Path("run").rglob("[!.]*.*")} == before
        return
    assert "holds 2 of 3" in cli("eval", *SETTINGS).err
    resumed = parquet.read_table("run/traces", columns=written.column_names)
    assert older_parts(resumed, written).slice(0, 2).to_pylist() == written.to_pylist()[:2]
    summary = json.loads(Path("run/summary.json").read_text())
    assert summary["n"] == 3
    if b"wall_seconds" not in written.schema.metadata:
        assert summary["wall_seconds"] is None
    assert (summary["steps"] is None) == (b"steps" not in written.schema.metadata)
    assert "dequantize" in cli("eval", *SETTINGS, "model.dequantize=true", status=2).err
    assert "dequantize" not in cli("compare", f"runs=[{stored}/run,run]").out


def test_a_resumed_run_is_refused_newer_settings(cli, stored):
    shutil.copytree(stored / "run", "run", ignore=shutil.ignore_patterns("summary.json"))
    newer = ["sampling.top_p=0.9", "sampling.stop=[x]", "prompting.template_args.a=1"]
    message = cli("eval", *SETTINGS, *newer, status=2).err
    assert all(key in message for key in ("top_p", "stop", "template_args"))
    assert "extraction" not in message and "digest" not in message


def test_a_calibration_knows_the_sampling_that_it_was_fitted_under(cli, stored, tiny_run):
    use = "eval", *tiny_run, "data.limit=1", f"calibration={stored}/calibration.json"
    assert "top_p" not in cli(*use, "out=a").err
    assert "top_p was 1.0 and is 0.9" in cli(*use, "sampling.top_p=0.9", "out=b").err


def test_a_served_run_opens(cli, stored):
    if stored.name == "v1":
        assert {trace.settings for trace in read_traces(stored / "run")} == {None}
        return
    first, second = read_traces(stored / "served")
    assert (first.changes["seed"], second.changes["detector.name"]) == (1, "cycle")
    cli("rescore", f"traces={stored}/served", "healthy=finished", "out=r")
    assert json.loads(Path("r/summary.json").read_text())["origin"]["max_new_tokens"] == 20
    cli("report", f"runs={stored}/served", "out=page")
    assert '"detector":"cycle"' in Path("page/report.html").read_text()


def test_stored_probes_calibrate_as_they_did(cli, stored):
    if stored.name in ("v1", "v2"):
        refused = cli("calibrate", "exit=probe", f"traces={stored}/run", status=2)
        assert "holds no probes" in refused.err
        return
    source = "exit=probe", f"traces={stored}/recorded"
    cli("calibrate", *source, "exit.delta=0.2", "out=c")
    cli("rescore", *source, f"calibration={stored}/exit.json", "out=r")
    then, now = (
        json.loads(p.read_text()) for p in (stored / "exit.json", Path("c/calibration.json"))
    )
    assert (now["exit"]["tau"], now["exit"]["harms"]) == (
        then["exit"]["tau"],
        then["exit"]["harms"],
    )
    point = json.loads(Path("r/summary.json").read_text())["exit"]["rules"]["probe"][0]
    assert point["exited"] == then["exit"]["expected"]["exited"] > 0
