"""The threads that run CPU kernels: how many there are, whose they are, and their lifetime."""

import ctypes
import logging
import math
import os
import threading
import time
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import numba
import numpy as np
import torch

from ecusum_fast.kernels.support import openmp, tasks

logger = logging.getLogger(__name__)

# Longer than the Python between two kernels, and far shorter than a scheduler's time slice.
SPIN_SECONDS = 200e-6
# When other processes want the cores, a spin takes time that the system then charges us for.
CROWDED_SPIN_SECONDS = 30e-6
CROWDED_PREEMPTIONS = 30  # in a second, for each thread
_REVIEW_SECONDS = 0.2

_new_lock = ctypes.PYFUNCTYPE(ctypes.c_void_p)(("PyThread_allocate_lock", ctypes.pythonapi))
_take_lock = ctypes.PYFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.c_int)(
    ("PyThread_acquire_lock", ctypes.pythonapi)
)
_free_lock = ctypes.PYFUNCTYPE(None, ctypes.c_void_p)(("PyThread_free_lock", ctypes.pythonapi))


def threads() -> int:
    """How many threads a kernel runs on. It follows `torch.set_num_threads`."""
    wanted = torch.get_num_threads()
    # Numba counts the cores of the importing thread, which OpenMP may have bound to just one.
    return wanted if openmp.USER_TUNED else min(wanted, numba.config.NUMBA_NUM_THREADS)


@cache
def openmp_entry() -> int:
    """Return the address of `GOMP_parallel`, which Intel's and LLVM's runtimes have too, or 0."""
    try:
        function = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return 0
    return ctypes.cast(function, ctypes.c_void_p).value or 0


@cache
def _turn_seconds() -> float:
    """A turn of a spin takes from 3 to 70 ns, depending on the CPU."""
    table, turns, times = np.zeros((tasks.HEADER_ROWS, tasks.ROW), np.int64), 4000, []
    for _ in range(4):
        start = time.perf_counter()
        tasks.signal(table, turns, False)
        times.append(time.perf_counter() - start)
    return min(times) / turns


def _preemptions() -> int:
    """How often the system has taken a core from one of this process's threads."""
    if os.name != "posix":
        return 0
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_nivcsw


def _dismiss(table: np.ndarray, helpers: list[threading.Thread], owner: int) -> None:
    if owner != os.getpid():  # A forked child has none of the threads.
        return
    tasks.signal(table, 0, True)
    for helper in helpers:
        helper.join()
    for lock in table.ravel()[tasks.LOCK :: tasks.ROW]:
        _free_lock(int(lock))


class Team:
    """The calling thread and `size - 1` helpers: our own, or OpenMP's given its entry point."""

    def __init__(self, size: int, openmp_entry: int = 0) -> None:
        self.key, shape = (size, openmp_entry), (tasks.HEADER_ROWS + size, tasks.ROW)
        self.table = torch.zeros(shape, dtype=torch.int64, device="cpu").numpy()  # line-aligned
        words = self.table.ravel()
        words[tasks.THREADS], words[tasks.OPENMP] = size, openmp_entry
        self._reviewed_at, self._preempted = math.inf, _preemptions()
        if size == 1 or openmp_entry:
            return
        words[tasks.SPINS], self._reviewed_at = SPIN_SECONDS // _turn_seconds(), time.monotonic()
        for thread in range(size):
            words[tasks.LOCK + thread * tasks.ROW] = lock = _new_lock()
            _take_lock(lock, 1)
        tasks.serve.compile((numba.typeof(self.table), numba.int64))
        helpers: list[threading.Thread] = []
        weakref.finalize(self, _dismiss, self.table, helpers, os.getpid())
        for thread in range(1, size):
            helper = threading.Thread(
                target=tasks.serve, args=(self.table, thread), name="ecusum-kernels", daemon=True
            )
            helper.start()
            helpers.append(helper)

    def review(self) -> None:
        """Now and then, choose how long to spin by how crowded the cores have been."""
        if (elapsed := time.monotonic() - self._reviewed_at) > _REVIEW_SECONDS:
            before, self._preempted = self._preempted, _preemptions()
            self._reviewed_at += elapsed
            crowded = self._preempted - before > CROWDED_PREEMPTIONS * self.key[0] * elapsed
            seconds = CROWDED_SPIN_SECONDS if crowded else SPIN_SECONDS
            self.table.flat[tasks.SPINS] = seconds // _turn_seconds()


class _Caller(threading.local):
    """Each calling thread has a team of its own, which ends with it."""

    team: Team | None = None
    on_openmp = False


_caller = _Caller()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: setattr(_caller, "team", None))


def team() -> np.ndarray:
    """What a kernel passes to `tasks.run_tasks`."""
    borrowed = _caller.on_openmp or openmp.USER_TUNED
    key, current = (threads(), openmp_entry() if borrowed else 0), _caller.team
    if current is None or current.key != key:
        current = _caller.team = Team(*key)
    current.review()
    return current.table


def join_openmp() -> None:
    """Call it beside oneDNN: from now on, kernels share its threads instead of fighting them."""
    if not _caller.on_openmp:
        _caller.on_openmp = True
        if openmp.spins_long() and threads() > 1:
            logger.warning(
                "oneDNN's threads will crawl if another process takes a core. To prevent that, "
                "import ecusum_fast before torch, or start Python with %s=%s.",
                *openmp.SHORT_SPIN,
            )


@contextmanager
def visiting_openmp() -> Iterator[None]:
    """oneDNN may run in it without moving later kernels to its threads."""
    before, _caller.on_openmp = _caller.on_openmp, True
    try:
        yield
    finally:
        _caller.on_openmp = before
