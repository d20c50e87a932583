"""`out=DIR`: served traces as a run, which each start of the server adds to."""

import itertools
import json
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from ecusum_fast.decoder import Decoder
from ecusum_fast.evaluation.jobs import folder
from ecusum_fast.evaluation.jobs.job import RULES, Job, digest, flatten
from ecusum_fast.evaluation.jobs.records import note_runtime, runtime_of, write_summary
from ecusum_fast.evaluation.jobs.resuming import as_begun
from ecusum_fast.evaluation.jobs.run import SAVE_SECONDS, SAVE_TRACES
from ecusum_fast.evaluation.jobs.saving import Saver
from ecusum_fast.recipe import Recipe
from ecusum_fast.scheduling.backend import Activity, combined
from ecusum_fast.scheduling.generation import Generation
from ecusum_fast.serving.orders import Order
from ecusum_fast.traces.storage import configs
from ecusum_fast.traces.store import TraceStore
from ecusum_fast.traces.trace import Trace


def _changes(base: Recipe, recipe: Recipe, begun_under: int) -> str:
    """List the seed, and every key of a policy or a detector of another class."""
    old, new = (flatten(each.model_dump(mode="json")) for each in (base, recipe))
    old["rules"], new["rules"] = begun_under, RULES
    kinds = [f"{group}." for group in ("policy", "detector")]
    whole = ("seed", *(kind for kind in kinds if old[f"{kind}_target_"] != new[f"{kind}_target_"]))
    return json.dumps({k: v for k, v in new.items() if k.startswith(whole) or old.get(k) != v})


class TraceRecorder:
    """Traces are numbered as they finish. Those of equal prompts are samples of one item."""

    def __init__(self, store: TraceStore, recipe: Recipe) -> None:
        earlier, self._recipe = store.outcomes(), recipe
        self._begun_under = configs.read_config(store.folder.parent)["rules"]
        self._indices = itertools.count(earlier[-1].index + 1 if earlier else 0)
        self._samples = Counter(outcome.item_id for outcome in earlier)
        self._generation: Generation | None = None
        self._before = Activity()  # of the generations that a failure ended
        times = time.monotonic(), SAVE_SECONDS, SAVE_TRACES
        self.saver = Saver(store, lambda trace: trace, *times, self._activity)

    def keep(
        self, finished: list[tuple[Trace, Order, int]], seconds: float, generation: Generation
    ) -> None:
        """Call it after every step, with each trace's order and its choice there."""
        if generation is not self._generation:
            self._before, self._generation = self._activity(), generation
        self.saver.submit(list(itertools.starmap(self._filed, finished)), seconds)

    def _activity(self) -> Activity:
        now = self._generation.activity() if self._generation else Activity()
        return combined(self._before, now)

    def _filed(self, trace: Trace, order: Order, choice: int) -> Trace:
        item = digest(trace.prompt_ids)
        self._samples[item] += 1
        return replace(
            trace,
            index=next(self._indices),
            item_id=item,
            sample=self._samples[item] - 1,
            prompt=order.prompt_of(choice).text,
            settings=_changes(self._recipe, order.recipe, self._begun_under),
        )


@contextmanager
def recording(job: Job, out: Path, decoder: Decoder) -> Iterator[TraceRecorder]:
    job = as_begun(job, out)  # Requests go by today's values, which their traces then say.
    with folder.open_run(out, job.record([])) as store:
        runtime = runtime_of(job, decoder.describe(), decoder.vocabulary)
        note_runtime(out, runtime, resuming=bool(store.files))
        (out / configs.SUMMARY).unlink(missing_ok=True)  # It marks a run as whole.
        recorder = TraceRecorder(store, job.recipe)
        with recorder.saver:
            yield recorder
        if outcomes := store.outcomes():
            store.merge()
            write_summary(job, out, outcomes, grader=None)
