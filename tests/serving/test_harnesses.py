"""The commands of docs/serving.md, with the real harnesses, in a network that has only loopback."""

import json
import os
import re
import shlex
import subprocess
import sysconfig
from pathlib import Path

import pytest
from filelock import FileLock

from ecusum_fast import read_traces
from tests.helpers import loopback_only, run_python
from tests.serving.running import as_a_command

ROOT = Path(__file__).parents[2]
PACKAGES = {"lm_eval": "lm-eval[api]==0.4.13", "inspect": "inspect-ai"}
pytestmark = pytest.mark.slow


@pytest.fixture
def install(request):
    """Each gets an environment of its own, which borrows what ours has already."""

    def make(harness):
        home = request.config.cache.mkdir("harnesses") / harness
        with FileLock(f"{home}.lock"):
            if not (home / "bin" / harness).exists():
                run_python("-m", "venv", "--without-pip", home)
                (packages,) = home.glob("lib/*/site-packages")
                (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
                pip = "-m", "pip", "--python", home / "bin" / "python", "install", "-q"
                run_python(*pip, "--no-compile", PACKAGES[harness])
        return home / "bin"

    return make


def documented(start):
    text = (ROOT / "docs" / "serving.md").read_text().replace("\\\n", "")
    return re.search(rf"(?m)^(?:\w+=\S+ +)*{start} .*$", text)[0]


def run_beside(server, command, programs, out):
    command = command.replace(":8000", f":{server.port}")
    command = command.replace("runs/harness", shlex.quote(str(out)))
    environment = os.environ | {"HF_HUB_OFFLINE": "1", "HF_HOME": str(out.parent / "cache")}
    environment |= {"PATH": f"{programs}:{os.environ['PATH']}", "INSPECT_LOG_FORMAT": "json"}
    inside = "nsenter", "--preserve-credentials", "-U", "-n", "-t", str(server.process.pid)
    subprocess.run([*inside, "sh", "-c", command], cwd=ROOT, env=environment, check=True)


def score(harness, out):
    if harness == "lm_eval":
        (results,) = out.rglob("results*.json")
        return json.loads(results.read_text())["results"]["problems"]["exact_match,last_number"]
    (log,) = out.glob("*.json")
    return json.loads(log.read_text())["results"]["scores"][0]["metrics"]["accuracy"]["value"]


@pytest.mark.parametrize("harness", PACKAGES)
def test_a_harness_scores_what_our_traces_hold(harness, install, chat_folder, tmp_path):
    """The model writes no digit of its own. Its cue makes it answer, and some answers are right."""
    rows = map(
        json.loads, (ROOT / "ecusum_fast/tasks/problems/demo.jsonl").read_text().splitlines()
    )
    golds = {row["question"]: row["answer"] for row in rows}
    settings = "name=mine", "out=served", "policy=terminate", "detector.mu0=0.3"
    settings += (f"policy.cue=' {next(iter(golds.values()))} '", "sampling.ignore_eos=true")
    settings += ("sampling=paper",)  # At the default temperature, it would raise no alarm.
    with as_a_command(chat_folder, tmp_path, *settings, prefix=loopback_only()) as server:
        run_beside(server, documented(harness), install(harness), tmp_path / "scores")
    assert len({trace.changes["seed"] for trace in read_traces(tmp_path / "served")}) == 24
    right = [
        re.findall(r"\d+", trace.text)[-1:] == [golds[trace.prompt.partition("\n\n")[0]]]
        for trace in read_traces(tmp_path / "served")
    ]
    assert len(right) == 24 and 0 < sum(right) < 24
    assert score(harness, tmp_path / "scores") == pytest.approx(sum(right) / 24)


def test_lm_eval_s_choices_score_as_under_its_transformers_back_end(install, chat_folder, tmp_path):
    ours = re.sub(
        r"tokenizer=\S+",
        f"tokenizer={chat_folder}",
        documented("lm_eval --model local-completions"),
    )
    theirs = re.sub(r"model=\S+", f"pretrained={chat_folder},dtype=float32 --device cpu", ours)
    found = []
    with as_a_command(chat_folder, tmp_path, "name=mine", prefix=loopback_only()) as server:
        for name, command in ("ours", ours), ("theirs", theirs.replace("local-completions", "hf")):
            run_beside(server, command, install("lm_eval"), out := tmp_path / name)
            (samples,) = out.rglob("samples*.jsonl")
            found.append(list(map(json.loads, samples.read_text().splitlines())))
    assert len(found[0]) == 24
    for left, right in zip(*found, strict=True):
        assert (left["acc"], left["acc_norm"]) == (right["acc"], right["acc_norm"])
        for (a, a_greedy), (b, b_greedy) in zip(
            left["filtered_resps"], right["filtered_resps"], strict=True
        ):
            assert float(a) == pytest.approx(float(b), abs=1e-4) and a_greedy == b_greedy
