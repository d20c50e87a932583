"""`stored/v1/awkward` is a sweep's first cell, on a file that version 1 read in its own way."""

import json
import shutil
from pathlib import Path

from pyarrow import parquet

from ecusum_fast import read_traces
from ecusum_fast.grading.extraction import extract_answer

AWKWARD = Path(__file__).parents[1] / "stored" / "v1" / "awkward"


def test_a_sweep_goes_on_under_the_rules_that_it_began_with(cli, tiny_folder):
    shutil.copytree(tiny_folder, "tiny")
    shutil.copytree(AWKWARD, "sweep", ignore=shutil.ignore_patterns("*.parquet"))
    written = parquet.read_table(AWKWARD / "0" / "traces" / "traces.parquet")
    parquet.write_table(written.slice(0, 3), "sweep/0/traces/part-000000000.parquet")
    settings = "model.path=tiny precision=fp32 backend=reference sampling.max_new_tokens=40"
    settings += " data=file data.path=sweep/problems.csv detector.tau=0.15 policy.backtrack=8"
    command = "eval", *settings.split()
    assert "holds 3 of 6" in cli(*command, "-m", "detector.mu0=0.02,0.05", "out=sweep").err
    for cell in "sweep/0", "sweep/1":
        traces = list(read_traces(cell))
        assert [trace.gold for trace in traces] == written["gold"].to_pylist()
        assert [trace.answer for trace in traces] == [extract_answer(t.text) for t in traces]
        assert any(trace.truncated and trace.answer for trace in traces[3:])
        assert json.loads(Path(cell, "summary.json").read_text())["extraction"] == "paper"
    assert "extraction" not in cli("compare", "runs=sweep").out

    cli(*command, "data.answer_format=text", "out=new")
    assert [trace.gold for trace in read_traces("new")] == list("ABABB")
