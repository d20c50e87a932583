"""Traces in the layouts that other programs write. The rows are model-written."""

import json
from pathlib import Path

import pytest

from ecusum_fast import read_traces


@pytest.fixture
def through(cli, tiny_folder):
    def run(command, *rows, keys=(), status=0):
        Path("t.jsonl").write_text("\n".join(map(json.dumps, rows)))
        source = f"{'model.path' if command == 'score' else 'tokenizer'}={tiny_folder}"
        printed = cli(command, "traces=t.jsonl", source, *keys, "out=r", status=status)
        return printed.err if status else json.loads(Path("r/summary.json").read_text())

    return run


@pytest.mark.parametrize("labels", [lambda n: {"correct": n == 13}, lambda n: {"gold": "13"}])
def test_wrong_samples_vote_too(through, labels):
    common = {"question_id": "q", "prompt": "Q", "finish_reason": "stop"}
    rows = [common | {"text": f"\\boxed{{{n}}}"} | labels(n) for n in (13, 12, 12, 12)]
    figures = through("score", *rows)
    assert (figures["accuracy"], figures["pass_at_k"]["4"], figures["maj_at_k"]["4"]) == (
        0.25,
        1,
        0,
    )


def test_reasoning_that_stands_apart_is_counted(through):
    row = {"prompt": "Q", "reasoning_content": "Let me see.", "content": "It is 7.", "gold": 7}
    figures = through("score", row | {"finish_reason": "length"})
    (trace,) = read_traces("r")
    assert (trace.reasoning, trace.reply) == ("Let me see.", "It is 7.")
    assert (figures["reasoning_tokens"], figures["truncation_rate"]) == (11, 1)


def harness_row(number, text, name="none", grade=1):
    return {
        "doc_id": number,
        "doc": {"question": "Q"},
        "target": "So it is.\n#### 7",
        "arguments": {"gen_args_0": {"arg_0": "Question: Q", "arg_1": {"max_gen_toks": 50}}},
        "resps": [[text]],
        "filtered_resps": [text],
        "filter": name,
        "metrics": ["exact_match"],
        "exact_match": grade,
    }


@pytest.mark.parametrize("command", ["score", "rescore"])
@pytest.mark.parametrize("filters", [["none"], ["strict-match", "flexible-extract"]])
def test_lm_eval_s_samples(through, command, filters):
    texts = "It is 7.", "It is 8.", "x" * 50
    rows = [
        harness_row(number, text, name, grade=number == 0 and name != "strict-match")
        for name in filters
        for number, text in enumerate(texts)
    ]
    figures = through(command, *rows)
    assert figures["n"] == 3
    if command == "score":
        assert (figures["accuracy"], figures["truncation_rate"]) == (1 / 3, 1 / 3)
    else:
        assert figures["healthy"] == 1


def test_a_likelihood_task_holds_no_traces(through):
    row = harness_row(0, ["-1.5", "False"]) | {"arguments": [["Q", " yes"]]}
    assert "line 1: it is of a task that compares likelihoods" in through("rescore", row, status=2)


def test_an_openai_batch_s_output(through):
    def line(name, *reasons):
        choices = [{"message": {"content": "Seven."}, "finish_reason": each} for each in reasons]
        response = {"status_code": 200, "body": {"choices": choices}} if reasons else None
        return {"id": f"batch_{name}", "custom_id": name, "response": response, "error": None}

    figures = through("rescore", line("a", "stop", "length"), line("failed"), line("b", "stop"))
    assert (figures["n"], figures["healthy"], figures["tokens"]) == (3, 2, 18)
