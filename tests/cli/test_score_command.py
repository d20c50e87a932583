import json
from pathlib import Path

import numpy as np
import pytest

from ecusum_fast import read_traces
from ecusum_fast.kernels.decode_step.layout import SCORES

ROW = {"prompt": "Why?", "text": "So.", "truncated": False}


def write(rows):
    Path("t.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    return "traces=t.jsonl"


@pytest.fixture
def model(tiny_folder):
    return f"model.path={tiny_folder}", "precision=fp32", "detector.mu0=0.02", "detector.tau=0.6"


def test_exported_traces_calibrate_as_their_own_run_does(cli, tiny_run, model):
    cli("eval", *tiny_run, "policy=vanilla", "sampling.n=2", "out=r")
    keys = "item_id", "prompt_ids", "token_ids", "correct", "truncated"
    rows = [{key: getattr(trace, key) for key in keys} for trace in read_traces("r")]
    cli("score", write(rows), *model, "out=s")
    cli("score", "traces=r", *model, "out=again")
    for theirs, *ours in zip(*map(read_traces, ("r", "s", "again")), strict=True):
        for trace in ours:
            for name in "index", "item_id", "sample", "finish_reason", "alarms", "correct":
                assert getattr(trace, name) == getattr(theirs, name)
            for name in SCORES:
                np.testing.assert_allclose(getattr(trace, name), getattr(theirs, name), atol=1e-4)
    fits = []
    for run in "r", "s":
        cli("calibrate", f"traces={run}", "method=quantile", "healthy=finished", f"out=c{run}")
        fits.append(json.loads(Path(f"c{run}/calibration.json").read_text()))
    assert fits[1]["mu0"] == pytest.approx(fits[0]["mu0"], abs=1e-4) and fits[1]["has_entropy"]
    assert fits[1]["origin"] == fits[0]["origin"]
    cli("score", write(rows), *model, "out=s")
    assert "items_digest" in cli("score", write(rows[1:]), *model, "out=s", status=2).err


def test_text_that_the_sampler_would_never_write_still_makes_a_run(cli, model):
    cli("score", write([ROW, ROW | {"truncated": True}]), *model, "sampling=greedy", "out=s")
    first, second = read_traces("s")
    assert (first.prompt, first.text, first.truncated, second.truncated) == (
        "Why?",
        "So.",
        False,
        True,
    )
    assert -np.inf in first.logprob
    cli("rescore", "traces=s", "healthy=finished", "detector=martingale")
    cli("divergence", "traces=s", "precision=bf16", "out=s/bf16")
    cli("report", "runs=s", "out=s")
    assert "Infinity" not in Path("s/report.html").read_text()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"prompt": None}, "line 2: scoring needs prompt_ids, or a prompt"),
        ({"prompt_ids": [1, -1]}, "line 2: prompt_ids must be"),
        ({"prompt_ids": [9999]}, "line 2: token ids run from 0 to 256"),
        ({"token_ids": [9999]}, "line 2: token ids run from 0 to 256"),
        ({"text": ""}, "line 2: the continuation is empty"),
        ({"text": "a" * 600}, "pass the model's context of 512"),
        ({"correct": True}, "line 2: some traces are graded"),
    ],
)
def test_a_bad_row_is_named_before_any_is_scored(cli, model, changes, message):
    assert message in cli("score", write([ROW, ROW | changes]), *model, "out=s", status=2).err
    assert not Path("s/traces").exists()


def test_a_sweep_s_cells_take_the_likeliest_tokens_from_its_vanilla_run(cli, tiny_run):
    command = "eval", *tiny_run, "data.limit=4", "sampling.logprobs=2", "policy.backtrack=9"
    cli(*command, "-m", "policy=vanilla,ecusum", "out=s")
    cli(*command, "out=alone")
    for reused, alone in zip(read_traces("s/1"), read_traces("alone"), strict=True):
        assert reused.reused_tokens and np.array_equal(reused.top_ids, alone.top_ids)
