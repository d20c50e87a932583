"""Every example in the README and the manual runs, on a scripted model and made-up problems."""

import gzip
import json
import re
import shlex
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest

from ecusum_fast import read_traces
from tests.exits.thinker import mind, thinker
from tests.helpers import run_python
from tests.puppets import perform, stage
from tests.serving.running import as_a_command

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
DECODING = "audit", "eval", "generate", "score", "study"
# These take minutes or other programs, so the tests that are named here run them.
ELSEWHERE = {
    "make test": ".ci/run",
    "ecusum-fast doctor full=true": "tests/diagnosis/test_full.py",
    "vllm serve": "tests/remote/test_real_servers.py",
    "llama-server": "tests/remote/test_real_servers.py",
    "python -m sglang": "tests/remote/mocks.py",
    "lm_eval": "tests/serving/test_harnesses.py",
    "ECUSUM_BASE_URL": "tests/serving/test_harnesses.py",
}


def examples(page):
    return re.findall(r"(?ms)^```(\w*)\n(.*?)^```$", page.read_text())


def commands(block):
    for line in block.replace("\\\n", "").splitlines():
        if line.startswith("make demo"):
            recipe = (ROOT / "Makefile").read_text().partition("demo: install\n")[2]
            yield from commands(recipe.partition("\n\n")[0].replace("\t$(BIN)/", ""))
        elif not line.startswith(tuple(ELSEWHERE)):
            yield shlex.split(line, comments=True)


class Reader:
    """It types a page's examples in order, on a small model and few problems."""

    def __init__(self, cli, folder, servers):
        self.cli, self.servers, self.names, self.address = cli, servers, {}, ":8000"
        self.model = str(stage("think").save(folder / "model"))
        asked = "\nuser: {}\n\nPlease reason step by step, and put your final answer within "
        asked += "\\boxed{{}}."
        questions = [f"What is {number}?" for number in range(400)]
        golds = [mind(stage("think").symbols(asked.format(q)))[-1][0] for q in questions]
        rows = map(",".join, zip(["question", *questions], ["answer", *golds], strict=True))
        Path("problems.csv").write_text("\n".join(rows))

    def small(self, command, words):
        """Return the command's keys, with the stand-ins and smaller numbers."""
        limit = 100 if "data.offset=1000" in words else 12  # The first kind is calibrated on.
        values = {"data.offset": 100, "data.limit": limit, "splits": 3, "sampling.n": 3}
        for index, word in enumerate(words):
            if (key := word.partition("=")[0]) in values:
                words[index] = f"{key}={values[key]}"
        words = [re.sub(r"=(MY_MODEL|QWEN|R1)$", f"={self.model}", word) for word in words]
        if command in DECODING and not any(word.startswith("runs=") for word in words):
            given = {word.partition("=")[0] for word in words}
            usual = {"model.path": self.model, "exit.gap": 20, "sampling.max_new_tokens": 400}
            if "prompt" not in given and command != "score":
                usual |= {"data.path": "problems.csv", "data.limit": limit}
            if "control=mgtb" in words or "control=rescue" in words:
                usual |= {"auto_calibration.items": 24, "auto_calibration.healthy": "finished"}
            if "preset=accuracy" in words:
                usual["calibration.items"] = 24
            if command == "study" or not any(re.match("exit=|control=commit", w) for w in words):
                del usual["exit.gap"]
            words += [f"{key}={value}" for key, value in usual.items() if key not in given]
        return words

    def prepare(self, words):
        """Make what a command expects to find."""
        if "runs=[runs/a]" in words:
            self.cli("eval", *self.small("eval", ["out=runs/a"]))
        if "traces=SET.jsonl.gz" in words and not Path("SET.jsonl.gz").exists():
            self.cli("eval", *self.small("eval", ["exit=record", "out=set"]), "data.limit=120")
            with gzip.open("SET.jsonl.gz", "wt") as file:
                for trace in read_traces("set"):
                    row = {"text": trace.text, "gold": trace.gold, "truncated": False}
                    print(json.dumps(row | {"probes": [*map(vars, trace.probes)]}), file=file)

    def sh(self, block):
        for program, command, *words in commands(block):
            self.prepare(words)
            if program == "python":
                run_python(command, *words, "suite.tokens=[999]", f"out={Path.cwd()}", cwd=ROOT)
            elif command == "serve":
                self.serve(words)
            else:
                assert program == "ecusum-fast"
                words = [word.replace(":8000", self.address) for word in words]
                if not any(word.startswith("remote.url") for word in words):
                    self.servers.close()
                self.cli(command, *self.small(command, words))

    def serve(self, words):
        words = [word for word in words if "MY_MODEL" not in word]
        if any(word.startswith("control=") for word in words):
            words += ["data.path=problems.csv", "auto_calibration.items=2"]
        words += ["sampling.max_new_tokens=9"]
        cwd = Path.cwd()
        server = self.servers.enter_context(as_a_command(self.model, cwd, *words))
        self.address = f":{server.port}"

    def python(self, block):
        if name := re.match(r"# (\w+\.py)", block):
            Path(name[1]).write_text(block)
        block = block.replace("openai-community/gpt2", self.model).replace(":8000", self.address)
        exec(block, self.names)
        if detector := self.names.pop("Surprise", None):
            decoder = stage("think").decoder()
            assert not decoder.generate("Hi", detector=detector(), max_new_tokens=9)[0].error

    def yaml(self, block):
        (path := Path(block.split()[1])).parent.mkdir(parents=True)
        path.write_text(block)

    def json(self, block):
        Path("FILE").write_text(block)
        self.cli("rescore", "traces=FILE")


@pytest.mark.slow
@pytest.mark.parametrize("page", [*filter(examples, PAGES)], ids=lambda page: page.stem)
def test_a_page_s_examples_run(page, cli, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "mine", raising=False)
    if page.stem != "models":  # Its example holds the real forward pass to transformers.
        perform(monkeypatch, thinker(stage("think")))
    with ExitStack() as servers:
        reader = Reader(cli, tmp_path, servers)
        for language, block in examples(page):
            getattr(reader, language)(block)


def test_every_link_leads_somewhere():
    def anchors(page):
        titles = re.findall(r"(?m)^#+ (.*)$", page.read_text())
        return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}

    for page in *PAGES, ROOT / "CHANGELOG.md":
        for file, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / file if file else page
            assert target.exists() and (not anchor or anchor in anchors(target)), (
                page,
                file,
                anchor,
            )
