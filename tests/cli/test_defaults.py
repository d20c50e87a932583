"""With no key set, nothing changes the model's text, and no figure says more than it can."""

import json
import logging
import shutil
from pathlib import Path

import pytest

from ecusum_fast import Decoder, UsageError, read_traces
from ecusum_fast.cli import jobs
from ecusum_fast.control.named import named_control
from ecusum_fast.evaluation.analysis.runs import Run
from ecusum_fast.evaluation.study.plan import ArmSettings
from ecusum_fast.recipe import Recipe
from ecusum_fast.tasks.grading import symbolic
from tests.helpers import tiny_model
from tests.puppets import TURN, perform, stage
from tests.serving.running import TEXT, in_this_process

RECORDS = json.dumps([{"id": 1, "name": "Ann", "city": "Rome"}] * 12)


def read(path):
    return json.loads(Path(path).read_text())


@pytest.fixture
def plain(tiny_folder):
    return f"model.path={tiny_folder}", "data=demo", "data.limit=2", "sampling.max_new_tokens=4"


def test_a_regular_reply_is_left_alone_unless_a_control_is_named(monkeypatch):
    theatre = stage("none")
    perform(monkeypatch, theatre.writer({TURN: RECORDS}))
    (trace,) = theatre.decoder().generate("Give 12 records.")
    assert trace.text == RECORDS and trace.alarms and not trace.interventions
    for named in {"control": "paper"}, {"mu0": 0.41}, {"backtrack": 128}, {"detector": "ecusum"}:
        assert theatre.decoder().generate("Give 12 records.", **named)[0].interventions
    assert (Recipe().policy.name, Recipe(detector=Recipe().detector).policy.name) == (
        "vanilla",
        "ecusum",
    )


@pytest.mark.parametrize(
    ("keys", "policy"),
    [
        ([], "vanilla"),
        (["monitor=false"], "vanilla"),
        (["exit=deer"], "vanilla"),
        (["control=paper"], "ecusum"),
        (["detector=cycle"], "ecusum"),
        (["detector.mu0=0.41"], "ecusum"),
        (["policy.budget=3"], "ecusum"),
        (["calibration=typed.json"], "ecusum"),
        (["--config-dir", "mine", "+mine=jumpy"], "ecusum"),
        (["detector.mu0=0.3", "control=vanilla"], "vanilla"),
    ],
)
def test_the_command_line_is_vanilla_unless_it_names_a_control(cli, plain, keys, policy):
    Path("typed.json").write_text('{"mu0": 0.3, "tau": 2}')
    Path("mine/mine").mkdir(parents=True)
    Path("mine/mine/jumpy.yaml").write_text("# @package _global_\ndetector:\n  tau: 0.5\n")
    said = cli("eval", *plain, "out=r", *keys).err
    assert read("r/summary.json")["policy"] == policy
    assert f"Control: {'vanilla' if policy == 'vanilla' else 'policy=ecusum acts'}" in said
    assert "The first prompt: 'Question: " in said


def test_a_server_s_request_names_its_own_control(tiny_folder):
    asked = {"prompt": "a", "max_tokens": 60, "seed": 0, "ignore_eos": True}
    with in_this_process(tiny_folder) as server:
        plain, named = (
            server.ask(TEXT, asked | keys)[1]["choices"][0]["ecusum"]
            for keys in ({}, {"mu0": 0.02, "tau": 0.3})
        )
    assert named["interventions"] and not plain["interventions"]


@pytest.mark.parametrize(
    ("stated", "keys", "expected"),
    [
        (None, [], (1.0, 0.0, 0)),
        ({"temperature": 0.7, "top_k": 20}, [], (0.7, 0.0, 20)),
        ({"temperature": 0.7, "top_k": 20}, ["sampling.temperature=0.2"], (0.2, 0.0, 20)),
        ({"temperature": 0.7, "top_k": 20}, ["sampling=paper"], (0.6, 0.05, 0)),
        ({"temperature": 0.7, "top_k": 20}, ["sampling=plain"], (1.0, 0.0, 0)),
    ],
)
def test_a_server_samples_as_its_checkpoint_says(
    cli, tiny_folder, monkeypatch, stated, keys, expected
):
    shutil.copytree(tiny_folder, "m", ignore=shutil.ignore_patterns("generation_config.json"))
    if stated:
        Path("m/generation_config.json").write_text(json.dumps(stated))
    served = []
    monkeypatch.setattr("ecusum_fast.serving.server.serve", lambda job, *_: served.append(job))
    cli("serve", "model.path=m", *keys)
    sampling = served[0].sampling
    assert (sampling.temperature, sampling.min_p, sampling.top_k) == expected


def test_errors_and_timeouts_are_counted_apart(cli, monkeypatch):
    theatre = stage("none")
    perform(monkeypatch, theatre.writer({TURN: "It is \\boxed{x}."}))
    rows = [("a", "x"), ("b", "x"), ("c", "y + 1"), ("d" * 5000, "x")]
    Path("p.csv").write_text("question,answer\n" + "".join(f"{q},{a}\n" for q, a in rows))
    monkeypatch.setattr(symbolic, "_ask", lambda *_: None)
    command = "eval", f"model.path={theatre.save(Path('m'))}", "data=file", "data.path=p.csv"
    printed = cli(*command, "out=r", status=2)
    assert "1 of the 4 sequences of r ended in an error" in printed.err
    figures = read("r/summary.json")
    assert [figures[k] for k in ("accuracy", "errors", "grading_timeouts")] == [1, 1, 1]
    assert figures["mean_tokens"] == len("It is \\boxed{x}.") + 1
    compared = cli("compare", "runs=[r,r]", "out=c").out
    for table in printed.out, compared:
        assert all(name in table for name in ("No answer", "Errors", "Not graded in time"))
    assert read("c/summary.json")["runs"][1]["accuracy"]["value"] == 1
    assert "Accuracy change (points)" in compared and compared.count("Truncated") == 1


@pytest.fixture
def calibrated(cli, tiny_folder):
    """A calibration on the demo's first 10 items, and the keys of the run that it is from."""
    keys = [f"model.path={tiny_folder}", "precision=fp32", "data=demo", "sampling.stop=[a,b,c,d,e]"]
    cli("eval", *keys, "data.limit=10", "out=v")
    fit = "calibrate", "traces=v", "healthy=finished", "detector.delta=0.25", "out=c"
    printed = cli(*fit).out
    assert f"is {read('c/calibration.json')['length_cap']} tokens" in printed
    return [*keys, "calibration=c"]


def test_a_bound_is_stated_only_for_other_items_from_the_same_source(cli, calibrated):
    def bound(*keys):
        printed = cli("eval", *calibrated, *keys, "out=r")
        section = read("r/summary.json")["calibration"]
        shutil.rmtree("r")
        assert ("at most 25%" in printed.out) == bool(section["bounds"])
        return section["overlap"], section["bounded_items"], section["bounds"]

    assert bound("data.limit=14") == (10, 4, {"false_alarm_rate": 0.25})
    assert bound("data.limit=10") == (10, 0, None)
    assert bound("data.offset=20", "sampling.temperature=1") == (0, 0, None)
    assert bound("data.offset=20", "precision=bf16") == (0, 0, None)
    typed = {key: read("c/calibration.json")[key] for key in ("mu0", "tau", "delta", "method")}
    Path("c/calibration.json").write_text(json.dumps(typed))
    assert bound("data.offset=20") == (None, 0, None)


def test_another_tokenizer_is_refused(cli, calibrated):
    from ecusum_fast.cli.doctor.random_model import byte_tokenizer

    tokenizer = byte_tokenizer(eos_token="<eos>")
    tokenizer.add_tokens(["answer"])
    tokenizer.save_pretrained("other")
    tiny_model(vocab_size=258).save_pretrained("other")
    assert "another tokenizer" in cli("eval", *calibrated, "model.path=other", status=2).err
    with pytest.raises(UsageError, match="another tokenizer"):
        Decoder("other").generate("a", calibration="c")


def test_controlled_traces_give_no_false_alarm_rate(cli, tiny_run):
    said = cli("eval", *tiny_run, "out=r").err
    assert "raised an alarm" not in said
    refused = cli("calibrate", "traces=r", "healthy=finished", status=2).err
    assert "had interventions" in refused and "control=vanilla" in refused
    cli("rescore", "traces=r", "healthy=finished", "out=again")
    assert read("again/summary.json")["false_alarm_rate"] is None


def test_a_calibration_s_own_run_gives_no_advice(cli, tiny_run, monkeypatch):
    warned = []
    monkeypatch.setattr(jobs, "warn_of_false_alarms", lambda *given: warned.append(given))
    cli("eval", *tiny_run, "data.limit=2", "control=commit", "auto_calibration.items=22")
    assert not warned


@pytest.mark.parametrize(
    ("row", "keys", "advice"),
    [
        ({"truncated": False}, ["splits=5"], "at least 29 healthy traces"),
        ({"truncated": True}, [], "raise the limit, sampling.max_new_tokens"),
    ],
)
def test_too_few_healthy_traces_name_what_is_really_needed(cli, row, keys, advice):
    rows = ({"token_ids": [n] * (n + 1), "correct": True} | row for n in range(23))
    Path("t.jsonl").write_text("\n".join(map(json.dumps, rows)))
    assert advice in cli("calibrate", "traces=t.jsonl", "detector=length", *keys, status=2).err


def test_a_study_s_arm_is_the_control_of_that_name():
    arm, control = ArmSettings.model_validate({"control": "commit"}), named_control("commit")
    assert arm.exit_from(Recipe().exit, "") == control.exit and arm.calibrated
    assert arm.detector_from(Recipe().detector, "") == control.detector


def test_a_stored_run_is_graded_anew_beside_a_new_one(cli, plain, caplog):
    caplog.set_level(logging.INFO)
    cli("eval", *plain, "out=new")
    shutil.copytree("new", "old")
    Path("old/config.yaml").write_text(
        Path("new/config.yaml").read_text().replace("format_version: 4", "format_version: 3")
    )
    assert Run(Path("old")).graded_by != Run(Path("new")).graded_by
    assert "graded by different rules" in cli("compare", "runs=[old,new]").err
    assert "graded by different rules" not in cli("compare", "runs=[new,new]").err


@pytest.mark.parametrize("text", ["3.10", "007", "1e3", "1_000", "True", ".5"])
def test_a_prompt_is_the_text_as_typed(cli, tiny_folder, text):
    keys = f"prompt=[{text},b]", f"prompting.system={text}", "sampling.max_new_tokens=1"
    cli("generate", f"model.path={tiny_folder}", *keys, "out=r")
    trace = next(read_traces("r"))
    assert trace.prompt == text and len(trace.prompt_ids) == 2 * len(text) + 2
