"""The team of threads under the CPU kernels, and the user's say in it."""

import os
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numba
import numpy as np
import pytest
import torch

from ecusum_fast.kernels.linear.cpu import PanelLinear
from ecusum_fast.kernels.support import atomics, openmp, simd, tasks, team
from ecusum_fast.kernels.support.jit import helper
from tests.helpers import run_python


@helper
def _count(arguments, task, thread):
    calls, busy, clashes = arguments
    atomics.add(simd.at(clashes, 0), 0, atomics.exchange(simd.at(busy, 0), thread, 1))
    for _ in range(task % 7 * 30):
        atomics.pause()
    atomics.add(simd.at(calls, 0), task * len(busy) + thread, 1)
    atomics.exchange(simd.at(busy, 0), thread, 0)


@numba.njit(nogil=True)
def _run(table, count, jobs):
    """How often each task ran on each thread; and tasks that overlapped on one, or ran late."""
    threads = tasks.team_size(table)
    calls, clashes = np.zeros((count, threads), np.int64), np.zeros(1, np.int64)
    for job in range(jobs):
        tasks.run_tasks(table, count, _count, (calls, np.zeros(threads, np.int64), clashes))
        clashes[0] += calls.sum() != (job + 1) * count
    return calls, clashes[0]


@helper
def _wait_for_all(arguments, _task, thread):
    seen, arrived = arguments
    atomics.add(simd.at(arrived, 0), 0, 1)
    for _ in range(10**9):
        if atomics.read(simd.at(arrived, 0), 0) == len(seen):
            seen[thread] = 1
            return
        atomics.pause()


@numba.njit(nogil=True)
def _meet(table):
    """How many threads were in a task at the same time."""
    seen = np.zeros(tasks.team_size(table), np.int64)
    tasks.run_tasks(table, len(seen), _wait_for_all, (seen, np.zeros(1, np.int64)))
    return seen.sum()


def helpers():
    return sum(thread.name == "ecusum-kernels" for thread in threading.enumerate())


@pytest.mark.parametrize("size", [1, 2, 5])
@pytest.mark.parametrize("mode", ["spinning", "sleeping", "openmp"])
def test_each_task_runs_once_and_before_the_call_returns(size, mode):
    if mode == "openmp" and not team.openmp_entry():
        pytest.skip("this PyTorch has no OpenMP runtime")
    crew = team.Team(size, team.openmp_entry() if mode == "openmp" else 0)
    if mode == "sleeping":
        crew.table.ravel()[tasks.SPINS] = 0
    for count in (0, 1, 2, 7, 100):
        calls, clashes = _run(crew.table, count, 200)
        assert calls.sum(axis=1).tolist() == [200] * count and not clashes
    assert _meet(crew.table) == size


def test_a_helper_that_never_turns_up_holds_nothing_up():
    table = np.zeros((tasks.HEADER_ROWS + 4, tasks.ROW), np.int64)
    table.ravel()[tasks.THREADS] = 4
    calls, _ = _run(table, 9, 3)
    assert calls.tolist() == [[3, 0, 0, 0]] * 9


def test_the_spin_is_short_only_while_the_cores_are_crowded(monkeypatch):
    now, preempted, spins = [0.0], [0], []
    monkeypatch.setattr(team, "time", SimpleNamespace(monotonic=lambda: now[0]))
    monkeypatch.setattr(team, "_preemptions", lambda: preempted[0])
    monkeypatch.setattr(team, "_turn_seconds", lambda: 0.999e-6)
    crew = team.Team(2)
    for seconds, count in (1, 3), (1, 150), (0.01, 0), (1, 3):
        now[0], preempted[0] = now[0] + seconds, preempted[0] + count
        crew.review()
        spins.append(crew.table.flat[tasks.SPINS])
    assert spins == [200, 30, 30, 200]


def test_callers_on_several_threads_get_teams_that_end_with_them(monkeypatch):
    monkeypatch.setattr(team, "threads", lambda: 2)
    monkeypatch.setattr(openmp, "USER_TUNED", False)
    linear, x, before = PanelLinear(torch.randn(200, 64), None), torch.randn(9, 64), helpers()
    with ThreadPoolExecutor(3) as pool:
        results = list(pool.map(lambda _: linear(x), range(60)))
        assert helpers() > before
    assert helpers() == before
    assert all(torch.equal(result, results[0]) for result in results)


@pytest.mark.skipif(sys.platform != "linux", reason="it forks, and reads /proc")
def test_a_step_wakes_none_of_pytorch_s_threads_and_a_forked_child_gets_its_own():
    script = """
import os, signal, threading, torch
from ecusum_fast.kernels.embedding.cpu import Tables, embed
from ecusum_fast.kernels.support.team import team

torch.set_num_threads(1)
tables, ids = Tables(torch.randn(9, 999).bfloat16(), None, torch.rand(64), 1.0), torch.arange(600)
small = (ids % 9).int()
embed(small, small, tables)
torch.set_num_threads(2)
before = len(os.listdir("/proc/self/task"))
embed(small, ids.int(), tables)
assert len(os.listdir("/proc/self/task")) == before
size = len(team())
if os.fork() == 0:
    signal.alarm(60)
    assert len(team()) == size and threading.active_count() == size - 2
else:
    assert os.wait()[1] == 0
"""
    run_python("-c", script)


@pytest.mark.parametrize(
    ("settings", "spin", "tuned"),
    [
        ({}, "2000", False),
        ({"GOMP_SPINCOUNT": "2000"}, "2000", False),
        ({"GOMP_SPINCOUNT": "7"}, "7", True),
        ({"OMP_WAIT_POLICY": "active"}, "None", True),
        ({"OMP_PROC_BIND": "true"}, "2000", True),
    ],
)
def test_a_user_s_openmp_settings_win(settings, spin, tuned):
    clean = {k: v for k, v in os.environ.items() if not k.startswith(("OMP_", "GOMP_", "KMP_"))}
    script = """
import os
from ecusum_fast.kernels.support.openmp import USER_TUNED
print(os.environ.get("GOMP_SPINCOUNT"), USER_TUNED)
"""
    assert run_python("-c", script, env=clean | settings).split() == [spin, str(tuned)]


def test_kernels_move_to_openmp_s_threads_when_it_is_tuned_or_onednn_runs(monkeypatch, caplog):
    def entry(prepare):
        with ThreadPoolExecutor(1) as pool:
            return pool.submit(lambda: (prepare(), team.team().ravel()[tasks.OPENMP])[1]).result()

    monkeypatch.setattr(team, "threads", lambda: 2)
    monkeypatch.setattr(openmp, "USER_TUNED", False)
    monkeypatch.setattr(openmp, "spins_long", lambda: True)
    assert entry(lambda: None) == 0 and not caplog.text
    assert entry(team.join_openmp) == team.openmp_entry() and "GOMP_SPINCOUNT" in caplog.text
    monkeypatch.setattr(openmp, "USER_TUNED", True)
    assert entry(lambda: None) == team.openmp_entry()
