"""How long a device takes for a call, without the host's share and without help from its cache."""

import statistics
import time
from collections.abc import Callable
from functools import partial

import torch

from ecusum_fast.engine.graphs import Capture, Replay

Call = Callable[[], object]
_SWEPT_BYTES = 256 << 20  # at least twice the second-level cache of any NVIDIA GPU
_REPLAY_SECONDS = 0.002  # Against that, the jitter of the host's clock is a thousandth.
_MOST_CALLS = 20


class Stopwatch:
    """It times graphs that `capture` makes, so that no launch waits for Python.

    Before each call the graph reads a buffer larger than the GPU's cache, as a step's weights would
    pass through it. The time of a graph of those reads alone is subtracted. They write nothing, so
    the call never pays for evicting another's results. Without `capture`, as on a CPU, calls are
    timed as they are.
    """

    def __init__(self, device: torch.device, capture: Capture | None) -> None:
        self.device, self._capture = device, capture
        self._swept = torch.zeros(_SWEPT_BYTES // 4 if capture else 1, device=device)
        self._sweeps: dict[int, Replay] = {}

    def seconds(self, call: Call, rounds: int = 5) -> float:
        """The median time of one call."""
        measure = self.prepare(call)
        return statistics.median(measure() for _ in range(rounds))

    def prepare(self, call: Call) -> Callable[[], float]:
        """Warm the call up, and return a function that gives one measurement of it, in seconds."""
        call()
        once = self.wall_seconds(partial(self._repeat, call, 1))
        count = max(1, min(_MOST_CALLS, int(_REPLAY_SECONDS / once)))
        if self._capture is None:
            return lambda: self.wall_seconds(lambda: [call() for _ in range(count)]) / count
        if count not in self._sweeps:
            self._sweeps[count] = self._capture(partial(self._repeat, lambda: None, count))
        both, sweeps = self._capture(partial(self._repeat, call, count)), self._sweeps[count]
        both()  # The first replay uploads the graph.
        sweeps()
        return lambda: max(self.wall_seconds(both) - self.wall_seconds(sweeps), 1e-9) / count

    def wall_seconds(self, call: Call) -> float:
        """The time of one call by the host's clock, until the device has finished it."""
        self._wait()
        start = time.perf_counter()
        call()
        self._wait()
        return time.perf_counter() - start

    def _repeat(self, call: Call, count: int) -> None:
        for _ in range(count):
            self._swept.sum()
            call()

    def _wait(self) -> None:
        if self.device.type == "cuda":
            torch.cuda.synchronize(self.device)
