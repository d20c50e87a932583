"""Regrading, pass@k and maj@k, on a run whose texts are made up."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import pytest
from pyarrow import parquet

from ecusum_fast import read_traces
from ecusum_fast.control.controller import Controller

TEXTS = [" 7.\nQuestion: Is 8 it?", r"\boxed{7}", "or 9", r"\boxed{9}"]


def summary(folder):
    return json.loads(Path(folder, "summary.json").read_text())


@pytest.fixture
def run(cli, tiny_run, monkeypatch):
    """Two items with gold 7, and four truncated samples of each."""
    Path("sums.csv").write_text("question,answer\na,7\nb,7\n")
    real = Controller.trace

    def trace(controller, index, item_id, sample):
        text = TEXTS[sample]
        return replace(real(controller, index, item_id, sample), text=text, reply=text)

    def make(*overrides):
        with monkeypatch.context() as patch:
            patch.setattr(Controller, "trace", trace)
            settings = "data.path=sums.csv", "sampling.n=4", "sampling.max_new_tokens=3"
            return cli("eval", *tiny_run, *settings, "policy=vanilla", *overrides)

    return make


def test_figures_at_k_reach_the_summary_the_comparison_and_the_report(cli, run):
    assert "maj@k" in run("out=a").out
    figures = summary("a")
    assert figures["pass_at_k"] == pytest.approx({"1": 1 / 2, "2": 5 / 6, "4": 1})
    assert figures["maj_at_k"] == pytest.approx({"1": 1 / 2, "2": 4 / 6, "4": 1})
    assert figures["intervals"]["pass_at_k"]["4"]["low"] < 0.5
    run("out=b", "data.extraction=paper")
    printed = cli("compare", "runs=[a,b]", "out=c")
    assert "pass@k" in printed.out and "different rules" in printed.err
    first, second = summary("c")["runs"]
    assert summary("b")["pass_at_k"]["2"] == 0.5  # Graded alike, the same texts score the same.
    assert first["pass_at_k"]["2"]["value"] == second["pass_at_k"]["2"]["value"] == 5 / 6
    rates = [first[key] for key in ("accuracy", "severe_loop_rate", "truncation_rate")]
    assert all(rate["low"] < rate["high"] for rate in (*rates, second["accuracy_difference"]))
    cli("report", "runs=a", "out=page")
    assert "<th>maj@4</th>" in Path("page/report.html").read_text()


def test_regrading_gives_the_run_that_the_other_rule_gives(cli, run):
    run("out=careful")
    run("out=paper", "data.extraction=paper")
    before = {path: path.read_bytes() for path in Path("paper").rglob("*.*")}
    for _ in range(2):
        assert "2 grades changed" in cli("regrade", "runs=[paper]", "out=again").out
    assert {path: path.read_bytes() for path in before} == before
    tables = (parquet.read_table(f"{name}/traces").to_pylist() for name in ("again", "careful"))
    assert next(tables) == next(tables)
    keys = "accuracy", "maj_at_k", "failures", "extraction"
    assert [summary("again")[key] for key in keys] == [summary("careful")[key] for key in keys]
    change = json.loads(Path("again/changes.json").read_text())["runs"][0]["changes"][0]
    assert (change["old_answer"], change["new_answer"], change["correct"]) == ("8", "7", True)

    cli("regrade", "runs=[careful,paper]", "data.extraction=paper", "out=both")
    assert summary("both/0")["accuracy"] == summary("both/1")["accuracy"] == 0.25
    assert "different rules" not in cli("compare", "runs=[paper,both/0]").err


def test_a_run_of_version_1_is_regraded_and_an_ungraded_one_is_refused(cli, tiny_run):
    shutil.copytree(Path(__file__).parents[1] / "stored/v1/run", "old")
    assert "0 grades changed" in cli("regrade", "runs=old", "extraction=paper", "out=new").out
    assert [t.answer for t in read_traces("new")] == [t.answer for t in read_traces("old")]
    cli("generate", *tiny_run, "data.limit=1", "out=free")
    assert "no gold answers" in cli("regrade", "runs=free", status=2).err
