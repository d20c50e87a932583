import errno
import gc
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from pyarrow import parquet

from ecusum_fast import Trace, read_traces
from ecusum_fast.evaluation.jobs import folder, run
from ecusum_fast.traces.store import TraceStore
from tests.helpers import assert_same_traces, run_python


def assert_whole(path, expected="whole"):
    assert [file.name for file in Path(path, "traces").iterdir()] == ["traces.parquet"]
    assert_same_traces(read_traces(path), read_traces(expected), tolerance=0)


def after_traces(monkeypatch, count, action):
    calls, complete = [], run._complete

    def counted(*arguments):
        calls.append(None)
        if len(calls) == count:
            action()
        return complete(*arguments)

    monkeypatch.setattr(run, "_complete", counted)


@pytest.mark.slow
def test_twenty_kills_lose_nothing_and_repeat_nothing(cli, tiny_run):
    command = "eval", *tiny_run, "sampling.n=12"
    cli(*command, "out=whole")
    run_python(Path(__file__).with_name("killing.py"), "killed", *command, "engine.max_batch=2")
    assert 20 <= len(parquet.read_table("killed/traces")) < 288
    cli(*command, "out=killed")
    assert_whole("killed")


@pytest.mark.parametrize(
    "number", [signal.SIGINT, pytest.param(signal.SIGTERM, marks=pytest.mark.slow)]
)
def test_a_signal_saves_and_stops_a_sweep_which_then_resumes(cli, tiny_run, monkeypatch, number):
    command = "eval", "-m", *tiny_run, "engine.max_batch=2", "seed=0,1"
    cli(*command, "out=whole")
    after_traces(monkeypatch, 5, lambda: os.kill(os.getpid(), number))
    assert "same command" in cli(*command, "out=s", status=128 + number).err
    assert 5 <= len(parquet.read_table("s/0/traces")) <= 6 and not Path("s/1").exists()
    seconds = TraceStore(Path("s/0")).spent()[0]
    assert "sequences already" in cli(*command, "out=s").err
    assert TraceStore(Path("s/0")).spent()[0] > seconds > 0
    for job in "01":
        assert_whole(f"s/{job}", f"whole/{job}")


@pytest.mark.parametrize("failing", range(1, 12))
def test_a_failure_at_any_rename_is_survived(cli, tiny_run, monkeypatch, failing):
    """The run has eight or more renames: its files, its parts, and the swap that ends the merge."""
    command = "eval", *tiny_run, "data.limit=5", "engine.max_batch=1"
    monkeypatch.setattr(run, "SAVE_SECONDS", 0)
    cli(*command, "out=whole")
    calls = []

    def faulty(original):
        def rename(path, target):
            calls.append(path)
            if len(calls) == failing:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), str(path))
            return original(path, target)

        return rename

    for name in ("rename", "replace"):
        monkeypatch.setattr(Path, name, faulty(getattr(Path, name)))
    assert "No space left" in cli(*command, "out=r", status=2).err
    assert len(TraceStore(Path("r")).outcomes()) == min(max(failing - 3, 0), 5)
    cli(*command, "out=r")
    assert_whole("r")


@pytest.mark.slow
def test_a_disk_that_really_fills(cli, tiny_run, tmp_path):
    (tmp_path / "disk").mkdir()
    isolated = ["unshare", "--map-root-user", "--mount", "sh", "-ec"]
    mount = "mount -t tmpfs -o size=1200k none disk"
    if (
        sys.platform != "linux"
        or subprocess.run([*isolated, mount], capture_output=True).returncode
    ):
        pytest.skip("needs a mount namespace")
    command = "eval", *tiny_run, "sampling.n=16"
    script = f'{mount}; "$@" out=disk/r || echo status $?; cp -r disk/r r'
    result = subprocess.run(
        [*isolated, script, "sh", sys.executable, "-m", "ecusum_fast", *command],
        capture_output=True,
        text=True,
    )
    assert "status 2" in result.stdout and "No space left" in result.stderr
    assert "Traceback" not in result.stderr and TraceStore(Path("r")).outcomes()
    cli(*command, "out=r")
    cli(*command, "out=whole")
    assert_whole("r")


def test_other_settings_other_data_and_a_second_writer_are_refused(cli, tiny_run, tmp_path):
    (tmp_path / "d.csv").write_text("question,answer\na,1\n")
    command = "eval", *tiny_run, "data=file", "data.path=d.csv", "out=r"
    cli(*command)
    assert "seed: 0 there, 1 now" in cli(*command, "seed=1", status=2).err
    with folder.sole_writer(Path("r")):
        assert "another process" in cli(*command, status=2).err
    with folder.sole_writer(Path("s")):
        assert "another process" in cli(*command[:-1], "out=s", "-m", "seed=1,2", status=2).err
    (tmp_path / "d.csv").write_text("question,answer\nb,1\n")
    assert "items_digest" in cli(*command, status=2).err


@pytest.mark.slow
def test_ten_thousand_sequences_are_not_held_in_memory(cli, tiny_run, monkeypatch):
    held = []
    after_traces(
        monkeypatch, 9990, lambda: held.append(sum(type(o) is Trace for o in gc.get_objects()))
    )
    before = sum(type(o) is Trace for o in gc.get_objects())
    cli("eval", *tiny_run, "data.limit=20", "sampling.n=500", "sampling.max_new_tokens=6", "out=r")
    assert held[0] - before < 2 * run.SAVE_TRACES + 128
    assert parquet.read_table("r/traces")["index"].to_pylist() == list(range(10_000))
    assert "10000 traces" in cli("rescore", "traces=r").out
    cli("report", "runs=r", "out=r")
    assert Path("r/report.html").stat().st_size < 2e6
