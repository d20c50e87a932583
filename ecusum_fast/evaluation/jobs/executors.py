"""Where a run's sequences are decoded. One executor stays loaded from one job to the next."""

import gc
from collections.abc import Iterable, Iterator
from typing import Any, Protocol

from ecusum_fast.evaluation.jobs.job import Job
from ecusum_fast.evaluation.jobs.ray_executor import RayExecutor
from ecusum_fast.recipe import Recipe
from ecusum_fast.scheduling.backend import Activity
from ecusum_fast.scheduling.generation import Generation
from ecusum_fast.scheduling.sequence import Request
from ecusum_fast.settings import DecoderSettings, EngineSettings
from ecusum_fast.tasks.vocabulary import Vocabulary
from ecusum_fast.traces.trace import Trace


class Executor(Protocol):
    vocabulary: Vocabulary

    @property
    def spare_seats(self) -> int:
        """Below so many sequences in flight, more cost little. It is 0 if none can be withdrawn."""

    def withdraw(self, index: int) -> int:
        """Drop a request of the latest `stream`, and return its cost so far."""

    def configure(self, engine: EngineSettings) -> None:
        """Take new engine settings without loading the model again."""

    def describe(self) -> dict[str, Any]: ...

    def stream(
        self, recipe: Recipe, requests: Iterable[Request], prompt_lengths: set[int]
    ) -> Iterator[list[Trace]]:
        """Yield the finished traces, or an empty list, about once a step."""

    def activity(self) -> Activity:
        """Return the activity of the latest `stream`."""

    def close(self) -> None: ...


class LocalExecutor:
    def __init__(self, settings: DecoderSettings) -> None:
        from ecusum_fast.decoder import Decoder

        self.decoder = Decoder.from_settings(settings)
        self.vocabulary = self.decoder.vocabulary
        self._generation: Generation | None = None

    @property
    def spare_seats(self) -> int:
        return self.decoder.describe()["max_batch"] // 2

    def withdraw(self, index: int) -> int:
        assert self._generation
        return self._generation.withdraw(index)

    def configure(self, engine: EngineSettings) -> None:
        self._generation = None  # It holds the old pool.
        self.decoder.configure(engine)

    def describe(self) -> dict[str, Any]:
        return self.decoder.describe()

    def stream(
        self, recipe: Recipe, requests: Iterable[Request], prompt_lengths: set[int]
    ) -> Iterator[list[Trace]]:
        generation = self.decoder.start(recipe)
        generation.check(prompt_lengths)
        self._generation = generation
        return generation.stream(requests)

    def activity(self) -> Activity:
        return self._generation.activity() if self._generation else Activity()

    def close(self) -> None:
        del self.decoder, self._generation


_loaded: dict[Any, Executor] = {}


def release_executor() -> None:
    while _loaded:
        _loaded.popitem()[1].close()
    gc.collect()


def executor_for(job: Job) -> Executor:
    """Reuse the last job's executor if it has the same model, or else free that one first."""
    if job.remote.url:
        from ecusum_fast.remote.limits import require_keepable

        require_keepable(job.recipe)  # This much is known before any server is asked.
    key = job.decoder.changed(engine=EngineSettings()), job.executor
    if key not in _loaded:
        release_executor()
        on_ray = job.executor.name == "ray"
        _loaded[key] = (
            RayExecutor(job.decoder, job.executor) if on_ray else LocalExecutor(job.decoder)
        )
    _loaded[key].configure(job.engine)
    return _loaded[key]


def require_keepable_job(job: Job) -> None:
    """Refuse a job that its servers cannot keep, before any other job has been decoded."""
    if job.remote.url:
        executor_for(job).stream(job.recipe.changed(exit=job.exit.recording()), [], set())
