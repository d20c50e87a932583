"""Spread a run over Ray workers. Only the driver writes, so no file system is shared."""

import logging
import os
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any
from unittest import mock

from ecusum_fast.errors import UsageError, first_line
from ecusum_fast.evaluation.jobs.job import ExecutorSettings
from ecusum_fast.evaluation.jobs.ray_worker import TURN_SECONDS, Worker
from ecusum_fast.recipe import Recipe
from ecusum_fast.scheduling.backend import Activity, combined
from ecusum_fast.scheduling.sequence import Request
from ecusum_fast.settings import DecoderSettings, EngineSettings
from ecusum_fast.traces.trace import Trace

logger = logging.getLogger(__name__)

_CPUS_EACH = 8


def _connect(address: str | None) -> Any:
    os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")
    if address is None:  # Despite its name, this keeps a local Ray on loopback on any system.
        os.environ.setdefault("RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER", "0")
    try:
        import ray
    except ImportError:
        raise UsageError('executor=ray needs Ray: pip install ".[ray]" in the checkout') from None
    local = {} if address else {"include_dashboard": False, "object_store_memory": 2**28}
    # Without a dashboard, Ray still starts that process, which asks three cloud providers' metadata
    # addresses where it runs. No setting prevents that, and nothing here needs the process.
    try:
        with mock.patch("ray._private.node.Node.start_api_server"):
            ray.init(address or "local", log_to_driver=False, logging_level="warning", **local)
    except (ConnectionError, ValueError) as error:
        raise UsageError(
            f"cannot reach Ray at executor.address={address}: {first_line(error)}"
        ) from error
    return ray


def plan_workers(
    resources: dict[str, float], device: str, settings: ExecutorSettings
) -> tuple[int, int, int]:
    """Return how many workers there are, and the CPUs and GPUs of each."""
    cpus, gpus = (
        int(resources.get("CPU", 0)),
        0 if device == "cpu" else int(resources.get("GPU", 0)),
    )
    workers = settings.workers or gpus or max(1, cpus // (settings.cpus or _CPUS_EACH))
    each = settings.cpus or (1 if gpus else max(1, cpus // workers))
    if workers * each > cpus or 0 < gpus < workers:
        raise UsageError(
            f"Ray has {cpus} CPUs and {gpus} GPUs, too few for {workers} workers of {each} CPUs. "
            "Lower executor.workers or executor.cpus."
        )
    return workers, each, min(gpus, 1)


@dataclass(eq=False)
class _Handle:
    actor: Any
    call: Any = None  # at most one is outstanding
    held: dict[int, Request] = field(default_factory=dict)
    activity: Activity = field(default_factory=Activity)

    def send(self, method: str, *arguments: Any) -> None:
        self.call = self.actor.call.remote(method, *arguments)


class RayExecutor:
    def __init__(self, decoder: DecoderSettings, settings: ExecutorSettings) -> None:
        if decoder.device.partition(":")[2] not in ("", "0"):
            raise UsageError(
                f"device={decoder.device} cannot work under Ray, which shows each worker one GPU "
                "alone. Use device=cuda, and choose the GPUs with CUDA_VISIBLE_DEVICES."
            )
        self._ray = _connect(settings.address)
        self._decoder, self._restarts = decoder, settings.restarts
        self._engine: EngineSettings | None = None
        self._dead: list[Activity] = []
        self._logged: set[tuple[int, str]] = set()  # Like workers say the same things.
        try:
            device = "cpu" if decoder.backend == "cpu" else decoder.device
            count, self._cpus, gpus = plan_workers(self._ray.cluster_resources(), device, settings)
            self._actor = self._ray.remote(num_cpus=self._cpus, num_gpus=gpus)(Worker)
            self._workers = [self._spawn() for _ in range(count)]
            self.configure(decoder.engine)
        except BaseException:
            self.close()
            raise

    def configure(self, engine: EngineSettings) -> None:
        if engine == self._engine:
            return
        self._decoder, runtimes = self._decoder.changed(engine=engine), []
        logger.info("Loading %s on %d Ray workers", self._decoder.model.path, len(self._workers))
        for worker in self._workers:
            worker.send("load", self._decoder)
        for worker in list(self._workers):
            if (reply := self._collect(worker)) is not None:
                self.vocabulary, runtime = reply
                runtimes.append(runtime)
        if not runtimes:
            raise UsageError("every Ray worker died while loading the model: is memory short?")
        if len({runtime["precision"] for runtime in runtimes}) > 1:
            raise UsageError("precision=auto differs between the workers: set precision")
        self._engine = engine
        self._runtime = runtimes[0] | {
            "workers": len(runtimes),
            "hardware": "; ".join(dict.fromkeys(runtime["hardware"] for runtime in runtimes)),
            "fallbacks": {k: v for runtime in runtimes for k, v in runtime["fallbacks"].items()},
        }

    spare_seats = 0

    def withdraw(self, index: int) -> int:
        """A worker's sequence runs to its end, and its cost is not known before."""
        return 0

    def describe(self) -> dict[str, Any]:
        return self._runtime

    def stream(
        self, recipe: Recipe, requests: Iterable[Request], prompt_lengths: set[int]
    ) -> Iterator[list[Trace]]:
        source, queue, started = iter(requests), deque[Request](), set()
        self._dead = []
        while True:
            for worker in self._workers:
                if worker not in started:
                    started.add(worker)
                    worker.held, worker.activity = {}, Activity()
                    worker.send("start", self._decoder, recipe, prompt_lengths)
            self._deal(source, queue)
            if not queue and not any(worker.held for worker in self._workers):
                return
            calls = [worker.call for worker in self._workers if worker.call is not None]
            # The wait for all is short, and lets workers that start together share the first items.
            ready, _ = self._ray.wait(calls, num_returns=1, timeout=4 * TURN_SECONDS)
            if ready and not any(worker.held for worker in self._workers):
                ready, _ = self._ray.wait(calls, num_returns=len(calls), timeout=4 * TURN_SECONDS)
            finished = []
            for worker in [worker for worker in self._workers if worker.call in ready]:
                if (traces := self._collect(worker)) is None:
                    queue.extendleft(reversed(worker.held.values()))
                for trace in traces or ():
                    del worker.held[trace.index]
                    finished.append(trace)
            yield finished

    def activity(self) -> Activity:
        return combined(*self._dead, *(worker.activity for worker in self._workers))

    def close(self) -> None:
        self._ray.shutdown()

    def _spawn(self) -> _Handle:
        return _Handle(self._actor.remote(self._cpus))

    def _deal(self, source: Iterator[Request], queue: deque[Request]) -> None:
        """Give requests to the idle worker that holds fewest, until each has a batch and a bit."""
        room = self._runtime["max_batch"] * 5 // 4
        fresh: dict[_Handle, list[Request]] = {w: [] for w in self._workers if w.call is None}
        while True:
            if not queue and (request := next(source, None)) is not None:
                queue.append(request)  # One is read ahead, so an empty queue means no more.
            worker = min(fresh, key=lambda w: len(w.held), default=None)
            if not queue or worker is None or len(worker.held) >= room:
                break
            request = queue.popleft()
            worker.held[request.index] = request
            fresh[worker].append(request)
        for worker, batch in fresh.items():
            if worker.held:
                worker.send("work", batch)

    def _collect(self, worker: _Handle) -> Any:
        """The reply to the worker's call. If it has died: None, and another takes its place."""
        call, worker.call = worker.call, None
        errors = self._ray.exceptions
        try:
            result, worker.activity, lines = self._ray.get(call)
        except errors.RayTaskError as error:
            raise error.cause from None
        except errors.RayError as error:
            logger.warning(
                "a worker died, and its %d items will be redone: %s",
                len(worker.held),
                first_line(error),
            )
            self._dead.append(worker.activity._replace(in_flight=0))
        else:
            for level, line in (entry for entry in lines if entry not in self._logged):
                logger.log(level, "on a worker: %s", line)
            self._logged.update(lines)
            return result
        self._ray.kill(worker.actor)
        self._workers.remove(worker)
        if self._restarts:
            self._restarts -= 1
            self._workers.append(self._spawn())
        if not self._workers:
            raise UsageError(
                "every Ray worker has died. The same command goes on from what was saved."
            )
        return None
