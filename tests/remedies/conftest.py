import json
from pathlib import Path

import pytest

from tests.helpers import repetitive_model


@pytest.fixture(scope="session")
def models(tmp_path_factory, tokenizer):
    """Two folders with one tokenizer and other weights."""
    folders = []
    for layers in 1, 2:
        folders.append(folder := tmp_path_factory.mktemp("model"))
        repetitive_model(num_hidden_layers=layers).save_pretrained(folder)
        tokenizer.save_pretrained(folder)
    return folders


@pytest.fixture
def keys(models, cli):
    """The overrides of a quick run of the first model. Most of its traces end, at any length."""
    rows = ({"question": f"Say {number}.", "answer": 1} for number in range(200))
    Path("problems.jsonl").write_text("\n".join(map(json.dumps, rows)))
    given = "data=file data.path=problems.jsonl prompting.template='{question}' device=cpu"
    given += " data.grader=tests.remedies.conftest:is_right precision=fp32 model.product=own"
    given += " sampling.temperature=1 sampling.max_new_tokens=80 engine.kv_tokens=8000"
    return [f"model.path={models[0]}", *given.split()]


def is_right(reply, row):
    return reply.count("a") > reply.count("b")


def summary(run):
    return json.loads((Path(run) / "summary.json").read_text())
