"""Probes that another engine recorded."""

import json
from pathlib import Path

import pytest

from tests.exits.test_commands import read

PROBE = {"position": 200, "answer": "7", "logprob": [-0.01]}
ROW = {"token_ids": list(range(1000)), "truncated": False, "answer": "7", "probes": [PROBE]}
CALIBRATE = "calibrate", "exit=probe", "exit.delta=0.1", "traces=rows.jsonl", "out=c"


def write(rows):
    Path("rows.jsonl").write_text("\n".join(map(json.dumps, rows)))


def test_no_gold_answer_is_needed(cli):
    write([ROW] * 18)
    cli(*CALIBRATE, "splits=2")
    checked = read("c", "calibration")["validation"]["exit"]
    assert checked["tokens_saved"] == pytest.approx(1 - (200 + 8 + 3 + 8) / 1000)
    assert (checked["answers_changed"], checked["accuracy_change"]) == (0, None)
    cli("rescore", "exit=probe", "calibration=c", "traces=rows.jsonl", "out=r")
    assert read("r")["exit"]["rules"]["probe"][0]["exit_positions"] == [200] * 18


def test_it_says_when_it_saves_nothing(cli):
    write([ROW | {"answer": "8"}] * 9)
    assert "expected to save nothing" in cli(*CALIBRATE).out


def test_deer_as_published_has_no_gap(cli):
    write([ROW | {"probes": [PROBE | {"position": 9}, PROBE]}] * 3)
    for gap, position in ("null", 9), (128, 200):
        cli("rescore", "exit=deer", f"exit.gap={gap}", "traces=rows.jsonl", f"out=at{gap}")
        assert read(f"at{gap}")["exit"]["rules"]["deer"][0]["exit_positions"] == [position] * 3


@pytest.mark.parametrize(
    ("probes", "words"),
    [
        (None, "'probes' in every row"),
        ([7], "probe 1: expected an object"),
        ([{"position": 1}], "no answer and no logprob"),
        ([PROBE | {"position": 1001}], "tokenizer"),
        ([PROBE | {"logprob": [0.9]}], "at most 0"),
        ([PROBE | {"logprob": []}], "no logprob"),
        ([PROBE, PROBE], "probe 2: an earlier one"),
    ],
)
def test_a_bad_row_is_named(cli, probes, words):
    write([ROW, ROW | {"probes": probes}])
    said = cli(*CALIBRATE, status=2).err
    assert "line 2" in said and words in said


@pytest.mark.slow
@pytest.mark.parametrize("name", ["r1-7b", "qwen3-8b"])
def test_real_traces_save_a_third_and_keep_their_answers(cli, shared, made_model, name):
    source = f"traces={shared}/data/probed-traces/{name}.jsonl.gz"
    cli(*CALIBRATE[:2], "splits=10", source, f"tokenizer={made_model('r1-tiny')}", "out=c")
    checked = read("c", "calibration")["validation"]["exit"]
    assert checked["tokens_saved"] >= 0.3 and checked["answers_changed"] <= 0.024
    assert checked["with_alarm"]["tokens_saved"] >= 0.34
