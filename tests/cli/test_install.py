"""The product outside its checkout, and what a user adds to it."""

import json
import os
import shutil
import subprocess
import sys
import sysconfig
import tomllib
import zipfile
from pathlib import Path

import pytest
import torch
from packaging.requirements import Requirement

from ecusum_fast import read_traces
from ecusum_fast.cli.main import COMMANDS
from tests.helpers import run_python

ROOT = Path(__file__).parents[2]
STORED = ROOT / "tests" / "stored" / "v1"


@pytest.mark.slow
def test_the_wheel_holds_everything_and_runs_from_another_folder(tmp_path, tiny_run):
    source, environment = tmp_path / "source", tmp_path / "environment"
    shutil.copytree(
        ROOT,
        source,
        symlinks=True,
        ignore=shutil.ignore_patterns(".*", "__pycache__", "runs", "build"),
    )
    run_python("-m", "pip", "wheel", "-q", "--no-deps", "-w", tmp_path, source)
    (wheel,) = tmp_path.glob("*.whl")
    names = set(zipfile.ZipFile(wheel).namelist())
    homes = {"kernels": "ecusum_fast/", "conf": "ecusum_fast/settings/"}
    for folder in ("kernels", "conf", "ecusum_fast"):
        files = (
            path.relative_to(source) for path in (source / folder).rglob("*") if path.is_file()
        )
        assert {f"{homes.get(folder, '')}{file}" for file in files} <= names
    assert any(name.endswith("LICENSE") for name in names)
    shutil.rmtree(source)

    run_python("-m", "venv", "--without-pip", environment)
    (packages,) = environment.glob("lib/*/site-packages")
    install = "-m", "pip", "--python", environment / "bin" / "python", "install", "-q", wheel
    if os.environ.get("CI"):
        run_python(*install, "--no-compile", f"torch=={torch.__version__.partition('+')[0]}")
    else:  # Borrow the dependencies, but not the .pth file that points to the checkout.
        run_python(*install, "--no-deps")
        (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    command = environment / "bin" / "ecusum-fast"
    for arguments in (
        ["eval", *tiny_run, "data.limit=2", "backend=reference", "control=commit", "out=r"],
        ["divergence", "traces=r", "engine.kv_dtype=int8", "backend=reference", "out=r/int8"],
        ["report", "runs=r", "out=r"],
    ):
        subprocess.run([command, *arguments], cwd=tmp_path, check=True)
    assert json.loads((tmp_path / "r" / "int8" / "divergence.json").read_text())["kl"] > 0
    page = (tmp_path / "r" / "report.html").read_text()
    assert "Divergence of" in page
    assert list(packages.glob("ecusum_fast/**/__pycache__/*.nbi"))


@pytest.mark.slow
def test_the_oldest_libraries_that_we_allow_load_decode_report_and_serve(tmp_path):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    required = map(Requirement, project["dependencies"] + project["optional-dependencies"]["serve"])
    floors = [
        f"{requirement.name}=={bound.version}"
        for requirement in required
        for bound in requirement.specifier
        if bound.operator == ">=" and requirement.name not in ("torch", "triton")  # Gigabytes.
    ]
    run_python("-m", "venv", "--without-pip", tmp_path / "old")
    (packages,) = tmp_path.glob("old/lib/*/site-packages")
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    python = tmp_path / "old" / "bin" / "python"
    run_python("-m", "pip", "--python", python, "install", "-q", "--no-compile", *floors)
    assert list(packages.glob("transformers-*"))  # The old one hides the borrowed one.
    tests = "models/test_nvidia_formats.py", "cli/test_defaults.py", "serving/test_api.py"
    subprocess.run(
        [python, "-m", "pytest", "-q", "-p", "no:cacheprovider", *tests],
        cwd=ROOT / "tests",
        env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "numba")},
        check=True,
    )


@pytest.mark.slow
def test_help_and_the_offline_commands_import_no_model_code(tmp_path):
    run = STORED / "run"
    (tmp_path / "t.jsonl").write_text('{"token_ids": [1, 2], "correct": true, "truncated": false}')
    commands = [["--help"], ["--version"], *([name, "--help"] for name in COMMANDS)]
    commands += [
        ["rescore", f"traces={run}"],
        ["calibrate", "traces=t.jsonl", "method=quantile"],
    ]
    commands += [
        ["compare", f"runs=[{run},{run}]"],
        ["report", f"runs={run}"],
        ["synthetic", "streams=1"],
    ]
    script = f"""
import contextlib, sys
from ecusum_fast.cli.main import main
for command in {commands!r}:
    try:
        assert main(command) == 0
    except SystemExit as stop:
        assert not stop.code
assert not {{"transformers", "torch"}} & set(sys.modules)
"""
    printed = run_python("-c", script, cwd=tmp_path)
    assert "ecusum-fast 0." in printed and "max_new_tokens: 2048" in printed


def test_a_user_s_own_policy_detector_and_groups(cli, tiny_run, tmp_path, monkeypatch):
    Path("mine.py").write_text("""
from ecusum_fast.monitor.detectors import Detector
from ecusum_fast.policies import Action, Policy

class Nudge(Policy):
    name: str = "nudge"
    text: str

    def on_alarm(self, progress):
        return Action("nudge", reset=True, inject=self.text)

class Spike(Detector):
    name: str = "spike"

    def statistic(self, scores):
        return scores.u
""")
    files = {
        "policy/nudge": "_target_: mine.Nudge\ntext: zz",
        "detector/spike": "_target_: mine.Spike\ntau: 0.9",
    }
    for name, text in (files | {"data/few": "name: demo\nlimit: 3"}).items():
        (path := Path("groups", f"{name}.yaml")).parent.mkdir(parents=True)
        path.write_text(text)
    monkeypatch.syspath_prepend(tmp_path)
    cli(
        "eval",
        "--config-dir",
        "groups",
        *tiny_run,
        "data=few",
        "policy=nudge",
        "detector.tau=0.1",
        "out=r",
    )
    assert ["zz" in trace.text for trace in read_traces("r")] == [True] * 3
    cli("rescore", "traces=r", "detector=spike", "out=s", "--config-dir", "groups")
    assert json.loads(Path("s/summary.json").read_text())["detector"] == "spike"
    monkeypatch.undo()
    del sys.modules["mine"]
    cli("report", f"runs={tmp_path}/r", f"out={tmp_path}/r")
