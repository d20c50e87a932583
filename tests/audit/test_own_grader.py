"""A user's own grader, and the commands as functions."""

import json
import sys
from pathlib import Path

import hydra
import pytest

import ecusum_fast
from ecusum_fast import UsageError, read_traces
from tests.audit.conftest import sayer
from tests.puppets import perform, stage

GRADER = """
def ends_well(reply, row):
    assert type(row["weight"]) is float and row.pop("tests") == [1, 2]
    return reply.endswith(row["ending"])

def faulty(reply, row):
    if row["id"] == "q1":
        raise KeyError("oops")
    return 1 if row["id"] == "q2" else ends_well(reply, row)
"""


@pytest.fixture
def keys(cli, monkeypatch):
    Path("my_grader.py").write_text(GRADER)
    monkeypatch.delitem(sys.modules, "my_grader", raising=False)
    rows = (
        {"id": f"q{n}", "question": f"Say {n}", "ending": "0", "weight": 0.5, "tests": [1, 2]}
        for n in range(4)
    )
    Path("p.jsonl").write_text("\n".join(map(json.dumps, rows)))
    perform(monkeypatch, sayer(lambda number: f"<open>Hmm 0<close>It is {number % 2}"))
    model = stage("think").save(Path("model"))
    return f"model.path={model}", "data=file", "data.path=p.jsonl", "sampling.n=2"


def summary_of(run):
    return json.loads(Path(run, "summary.json").read_text())


def test_it_gets_the_reply_and_the_whole_row(cli, keys):
    cli("eval", *keys, "data.grader=my_grader:ends_well", "out=a")
    assert [trace.correct for trace in read_traces("a")][::2] == [True, False, True, False]
    summary = summary_of("a")
    assert (summary["accuracy"], summary["grader"]) == (0.5, "my_grader:ends_well")


def test_one_that_fails_loses_no_trace_and_names_the_item(cli, keys):
    printed = cli("eval", *keys, "data.grader=my_grader:faulty", "out=a", status=2).err
    assert "item q1 has no grade: my_grader:faulty raised KeyError" in printed
    assert "item q2 has no grade: my_grader:faulty returned 1, and not a bool" in printed
    summary = summary_of("a")
    assert (summary["n"], summary["grading_errors"], summary["accuracy"]) == (8, 4, 0.5)
    cli("regrade", "runs=a", "data.grader=my_grader:ends_well", "out=b")
    assert (summary_of("b")["grading_errors"], summary_of("b")["accuracy"]) == (0, 0.5)


def test_no_stored_run_imports_it(cli, keys):
    for name in "ab":
        cli("eval", *keys, "data.grader=my_grader:ends_well", "exit=record", f"out={name}")
    del sys.modules["my_grader"]
    cli("compare", "runs=[a,b]", "by=ending", "out=c")
    cli("audit", "runs=[a,b]", "by=ending", "out=d")
    cli("report", "runs=[a,b]", "out=e")
    assert "Name the function" in cli("regrade", "runs=a", "out=f", status=2).err
    assert "my_grader" not in sys.modules


@pytest.mark.parametrize(
    ("name", "message"),
    [("maths", "neither math"), ("nowhere:f", "cannot import"), ("my_grader:f", "cannot import")],
)
def test_a_wrong_name_is_refused_before_decoding(name, message, cli, keys):
    assert message in cli("eval", *keys, f"data.grader={name}", "out=a", status=2).err
    assert not [*Path().rglob("*.parquet")]


def is_even(reply, row):
    return reply.endswith("0")


def test_the_functions_return_their_files_and_print_nothing(keys, capsys):
    system = "Text with ${braces}, 'quotes' and é"
    with hydra.initialize(version_base="1.3"):  # as in a program that uses Hydra itself
        summary = ecusum_fast.evaluate(
            "sampling.n=2",
            model_path=Path("model"),
            data={"name": "file", "path": "p.jsonl", "grader": is_even},
            sampling="greedy",
            detector_lambda_=0.25,
            prompting_template_args={"opens": False},
            out="a",
            **{"prompting.system": system},
        )
        assert hydra.compose(overrides=["+mine=1"]).mine == 1
    assert summary == summary_of("a") and (summary["accuracy"], summary["policy"]) == (
        0.5,
        "ecusum",
    )
    assert "opens: false" in Path("a/config.yaml").read_text()
    fitted = ecusum_fast.calibrate(traces="a", detector="length", detector_delta=0.4, out="fit")
    assert fitted == json.loads(Path("fit/calibration.json").read_text())
    audit = ecusum_fast.audit(runs=["a", "a"], margin=0.9)
    assert audit == json.loads(next(Path("runs").glob("audit-*/audit.json")).read_text())
    assert not capsys.readouterr().out
    for bad, message in ({"data_limt": 3}, "data.limit"), ({"data_grader": lambda: 0}, "top level"):
        with pytest.raises(UsageError, match=message):
            ecusum_fast.evaluate(**bad)
    with pytest.raises(UsageError, match="needs traces"):
        ecusum_fast.calibrate()
