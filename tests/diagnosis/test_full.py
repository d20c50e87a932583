import importlib
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from ecusum_fast.cli.doctor import full, main_job, parts
from ecusum_fast.engine.runner import Runner
from tests.diagnosis.planted import KERNELS, field_of, too_large
from tests.helpers import loopback_only, run_python

ROOT = Path(__file__).parents[2]
SMALL = "doctor", "full=true", "size=small", "out=d"
# What pack_wheels.sh leaves out, and a GPU machine with PyTorch need not have.
ABSENT = "datasets openai uvicorn fastapi starlette openpyxl ray optuna submitit auto_round"


def report(folder="d"):
    return json.loads(Path(folder, "doctor.json").read_text())


def failed(found):
    return {check["name"]: check["problem"] for check in found["checks"] if not check["passed"]}


def customised(folder, script):
    """A folder for PYTHONPATH, with which each new process first runs that script."""
    (folder / "sitecustomize.py").write_text(script)
    return str(folder)


@pytest.fixture
def only(monkeypatch):
    """Choose the parts, and whether they run in this process, where a fault can be planted."""

    def choose(*names, here=True):
        monkeypatch.setattr(parts, "PARTS", {name: parts.PARTS[name] for name in names})
        if here:
            monkeypatch.setattr(full, "run_isolated", lambda *given: parts.run_part(*given[:4]))

    return choose


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["cpu", "triton"])
def test_it_passes_offline_with_few_packages(tmp_path, backend):

    script = f"""
import sys
sys.modules.update(dict.fromkeys({ABSENT.split()}))
def note(event, arguments):
    if event in ("socket.connect", "socket.getaddrinfo"):
        open("reached", "a").write(repr(arguments))
sys.addaudithook(note)
"""
    environment = os.environ | {"PYTHONPATH": customised(tmp_path, script)}
    command = [*loopback_only(), sys.executable, "-m", "ecusum_fast", *SMALL, f"backend={backend}"]
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    found = report(tmp_path / "d")
    assert found["passed"] and not (tmp_path / "reached").exists()
    assert {*KERNELS, "main job, fp16", "main job, nf4"} <= {c["name"] for c in found["checks"]}
    timed = {timing["name"].split(",")[0] for timing in found["timings"]}
    assert timed == {*KERNELS, "step", "transformers' generate"}
    assert all(t["seconds"] > 0 and t["share_of_limit"] > 0 for t in found["timings"])
    assert (tmp_path / "d/doctor.md").read_text() in done.stdout


@pytest.mark.parametrize("name", KERNELS)
def test_a_planted_fault_fails_it_and_names_the_kernel(cli, only, monkeypatch, name):
    only("kernels")
    module, field = importlib.import_module(f"ecusum_fast.kernels.{name}.cpu"), field_of(name)
    monkeypatch.setattr(module, field, too_large(name, getattr(module, field)))
    error = cli(*SMALL, status=2).err
    assert f"these checks failed: {name}" in error and not report()["passed"]
    assert [check for check in failed(report()) if not check.startswith("cache_")] == [name]


def triton_kernels():
    for path in sorted(ROOT.glob("kernels/*/triton*.py")):
        for kernel in re.findall(r"def (\w+_kernel)\(", path.read_text()):
            if kernel != "share_kernel":  # Without it nothing is shared, and results stay right.
                yield path.parent.name, kernel


@pytest.mark.slow
@pytest.mark.parametrize(("operation", "kernel"), list(triton_kernels()))
def test_a_triton_kernel_that_does_nothing_is_noticed(operation, kernel):
    from ecusum_fast.kernels.support.triton_launch import intercept

    name = "cache_int8" if "codes" in kernel else operation
    skipped = {*KERNELS, "cache_fp8", "cache_int8", "cache_int4", "device"} - {name}
    events, settings = [], {"device": "cpu", "backend": "triton", "size": "small"}
    with intercept(lambda launch: launch.kernel.__name__ == kernel or launch.run()):
        parts.run_part("kernels", settings, skipped, events.append)
    (check,) = (event["check"] for event in events if "check" in event)
    assert check["name"] == name and check["problem"]


def test_the_main_job_has_all_that_it_claims(cli, only):
    only("main job, fp16", "main job, nf4")
    cli(*SMALL)
    for precision in "fp16", "nf4":
        counts = report()["facts"][f"main job, {precision}"]
        assert float(counts.pop("largest difference").split()[0]) < 0.01
        assert len(counts) == 4 and all(counts.values())


def test_the_main_job_notices_a_fault_between_the_kernels(cli, only, monkeypatch):
    """Once a sequence has backtracked, its first page is read from another's place."""
    only("main job, fp16")
    stage = Runner.stage

    def faulty(runner, batch, *padding):
        layout = stage(runner, batch, *padding)
        if any(s.controller.transcript.interventions for s in batch.sequences):
            layout.split(runner.inputs)[-1][0] += 1
        return layout

    monkeypatch.setattr(Runner, "stage", faulty)
    cli(*SMALL, status=2)
    assert "nats from transformers" in failed(report())["main job, fp16"]


def test_a_job_without_backtracks_proves_too_little(cli, only, monkeypatch):
    only("main job, fp16")
    recipe = main_job._recipe

    def calm(size):
        return recipe(size).changed(detector=recipe(size).detector.changed(tau=99))

    monkeypatch.setattr(main_job, "_recipe", calm)
    cli(*SMALL, status=2)
    assert "had no backtracks" in failed(report())["main job, fp16"]


@pytest.mark.slow
def test_it_goes_on_after_a_crash_and_a_hang_and_writes_as_it_goes(
    cli, only, monkeypatch, tmp_path
):
    script = """
import json, os, shutil, time
from ecusum_fast.kernels.gate import cpu as gate
from ecusum_fast.kernels.norm import cpu as norm
def crash(*_):
    shutil.copy("d/doctor.json", "doctor.json")
    print("LLVM ERROR: no `layout` | here", flush=True)
    os._exit(134)
norm.norm, gate.gate = crash, lambda *_: time.sleep(999)
"""
    only("kernels")
    cli(*SMALL)  # It compiles the kernels, which would count as silence.
    monkeypatch.undo()
    monkeypatch.chdir(tmp_path)
    only("kernels", here=False)
    monkeypatch.syspath_prepend(customised(tmp_path, script))
    monkeypatch.setattr(full, "SILENT_SECONDS", 40)
    cli(*SMALL, status=2)
    found, midway = report(), report(".")
    assert list(problems := failed(found)) == ["norm", "gate"] and found["finished"]
    assert "status 134. LLVM ERROR" in problems["norm"] and "reported nothing" in problems["gate"]
    assert set(KERNELS) <= {check["name"] for check in found["checks"]}
    assert "decode_step" in str(midway["checks"]) and not midway["passed"]
    assert "LLVM ERROR" in Path("d/doctor.log").read_text()


def test_a_part_that_cannot_start_is_one_failure(cli, only, monkeypatch):
    only("kernels", "main job, nf4")
    monkeypatch.setattr(full, "run_isolated", lambda *_: "its process ended with status 1")
    cli(*SMALL, status=2)
    assert list(failed(report())) == ["start of kernels", "start of main job, nf4"]


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        ([], "Add size=small"),
        (["size=tiny"], "'target' or 'small'"),
        (["size=small", "precision=nf4"], "no model and no precision"),
        (["size=small", "model=gpt2"], "no model and no precision"),
    ],
)
def test_what_it_cannot_do_is_refused_at_once(cli, tmp_path, overrides, words):
    assert words in cli("doctor", "full=true", *overrides, status=2).err
    assert not [*tmp_path.iterdir()]


@pytest.mark.slow
def test_the_gpu_tests_are_collected_without_the_server_s_and_the_readers_packages(tmp_path):
    script = f"import sys; sys.modules.update(dict.fromkeys({ABSENT.split()}))"
    environment = os.environ | {"PYTHONPATH": customised(tmp_path, script)}
    collect = "-m", "pytest", "--collect-only", "-q", "-m"
    lean = run_python(*collect, "gpu", cwd=ROOT, env=environment)
    every = run_python(*collect, "(gpu)", cwd=ROOT)
    names = [{line for line in text.splitlines() if "::" in line} for text in (lean, every)]
    assert names[0] == names[1] and len(names[0]) > 200
