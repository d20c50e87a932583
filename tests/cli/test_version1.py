"""`stored/v1/awkward` is a sweep's first cell, on a file that version 1 read in its own way."""

import shutil
from pathlib import Path

from pyarrow import parquet

from ecusum_fast import read_traces

AWKWARD = Path(__file__).parents[1] / "stored" / "v1" / "awkward"


def test_a_sweep_whose_problems_would_now_be_read_otherwise_is_left_as_it_is(cli, tiny_folder):
    shutil.copytree(tiny_folder, "tiny")
    shutil.copytree(AWKWARD, "sweep", ignore=shutil.ignore_patterns("*.parquet"))
    written = parquet.read_table(AWKWARD / "0" / "traces" / "traces.parquet")
    parquet.write_table(written.slice(0, 3), "sweep/0/traces/part-000000000.parquet")
    settings = "model.path=tiny precision=fp32 backend=reference sampling.max_new_tokens=40"
    settings += " data=file data.path=sweep/problems.csv detector.tau=0.15 policy.backtrack=8"
    command = "eval", *settings.split()
    refused = cli(*command, "-m", "detector.mu0=0.02,0.05", "out=sweep", status=2).err
    assert "the problems now read otherwise" in refused
    assert [trace.gold for trace in read_traces("sweep/0")] == written["gold"].to_pylist()[:3]

    cli(*command, "data.answer_format=text", "out=new")
    assert [trace.gold for trace in read_traces("new")] == list("ABABB")
