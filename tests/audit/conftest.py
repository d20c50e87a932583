import json
import re
from pathlib import Path

import pytest

from tests.helpers import EOS
from tests.puppets import TURN, stage


@pytest.fixture
def problems(tmp_path, monkeypatch):
    """Write that many problems, each of which asks for its own number."""
    monkeypatch.chdir(tmp_path)

    def write(count):
        rows = ({"question": f"Say {n}.", "answer": n, "Kind": "ab"[n % 2]} for n in range(count))
        Path("problems.jsonl").write_text("\n".join(map(json.dumps, rows)))
        return "data=file", "data.path=problems.jsonl", "prompting.template='{question}'"

    return write


def sayer(line_for):
    """Return a puppet that writes `line_for(number)` for the problem of that number."""
    think = stage("think")
    turn = think.symbols(TURN)

    def write(context):
        prompt, _, written = "".join(map(chr, context)).rpartition(turn)
        number = int(re.search(r"\d+", think.tokenizer.decode([*map(ord, prompt)]))[0])
        return {ord((think.symbols(line_for(number))[len(written) :] + chr(EOS))[0]): 0.0}

    return write
