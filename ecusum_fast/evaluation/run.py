"""Carry out a job: decode what its folder still lacks, grade it, save it and summarise it."""

import logging
import time
from array import array
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from ecusum_fast.data.items import Item
from ecusum_fast.data.prompts import encode_item
from ecusum_fast.engine.sequence import Request
from ecusum_fast.errors import UsageError
from ecusum_fast.evaluation import folder
from ecusum_fast.evaluation.executors import Executor, executor_for
from ecusum_fast.evaluation.false_alarms import warn_of_false_alarms
from ecusum_fast.evaluation.interrupts import held_signals
from ecusum_fast.evaluation.job import Job
from ecusum_fast.evaluation.progress import progress_bar
from ecusum_fast.evaluation.saving import Saver
from ecusum_fast.evaluation.summary import summarise
from ecusum_fast.formats import read_document, write_document
from ecusum_fast.grading.grader import Extraction, judge
from ecusum_fast.traces.store import TraceStore
from ecusum_fast.traces.trace import CUT_SHORT, Trace
from ecusum_fast.versions import package_versions

logger = logging.getLogger(__name__)

SAVE_SECONDS = 2.0
SAVE_TRACES = 256


def _note_runtime(out: Path, executor: Executor, resuming: bool) -> None:
    """Add this start's versions and hardware to those of the earlier ones."""
    path, runtime = out / folder.VERSIONS, executor.describe()
    starts = read_document(path)["starts"] if resuming and path.exists() else []
    if starts and (before := starts[0]["runtime"]["precision"]) != runtime["precision"]:
        raise UsageError(
            f"'{out}' was begun in {before}, and precision=auto means {runtime['precision']} here. "
            "Resume it on the same kind of device, or choose another out=."
        )
    if starts and starts[0]["runtime"].get("adapter") != runtime["adapter"]:
        raise UsageError(
            f"'{out}' was begun with the adapter {starts[0]['runtime'].get('adapter')}, and "
            f"would go on with {runtime['adapter']}. Choose another out=."
        )
    write_document(
        path, {"starts": [*starts, {"versions": package_versions(), "runtime": runtime}]}
    )


def _complete(trace: Trace, item: Item, extraction: Extraction) -> Trace:
    trace.prompt, trace.gold = item.question, item.gold
    if item.gold is not None:
        unfinished = trace.finish_reason in CUT_SHORT
        trace.answer, correct = judge(trace.text, item.gold, item.grader, extraction, unfinished)
        trace.correct = correct and trace.error is None
    if trace.error:
        logger.warning("item %s failed: %s", item.id, trace.error)
    return trace


def _decode_all(steps: Iterator[list[Trace]], saver: Saver, advance: Callable[[int], None]) -> None:
    """The clock of `decode_seconds` runs only inside `steps`."""
    with held_signals() as stopping, saver:
        while not stopping():
            start = time.perf_counter()
            if (finished := next(steps, None)) is None:
                break
            saver.submit(finished, time.perf_counter() - start)
            advance(len(finished))


def _requests(
    job: Job, items: list[Item], prompts: list[array], done: set[int], vanilla: TraceStore | None
) -> Iterator[Request]:
    earlier = vanilla.traces() if vanilla else iter(())  # in this loop's order
    upcoming = next(earlier, None)
    for index in range(len(items) * job.sampling.n):
        (item, sample), trace = divmod(index, job.sampling.n), None
        if upcoming and (upcoming.item_id, upcoming.sample) == (items[item].id, sample):
            trace, upcoming = upcoming, next(earlier, None)
        if index not in done:
            yield Request(index, items[item].id, sample, list(prompts[item]), trace)


def _vanilla_traces(job: Job, home: Path | None) -> TraceStore | None:
    """The finished vanilla run in `home`, decoded now unless another job has done so."""
    if home is None or job.policy.initial_penalty:  # That penalty changes the very first token.
        return None
    if not (home / folder.SUMMARY).exists():
        logger.info("Decoding the vanilla run that the jobs share")
        run_job(job.uncontrolled(), home, wait=True)
    return TraceStore(home)


def run_job(job: Job, out: Path, vanilla: Path | None = None, wait: bool = False) -> dict[str, Any]:
    """Return the summary. The same job in the same folder goes on where it stopped.

    `vanilla` is the folder of `job.uncontrolled()`. Each of its sequences is taken up to the first
    intervention, and only the rest is decoded. `wait` queues behind another writer of `out`.
    """
    began, job = time.monotonic(), folder.as_begun(job, out)
    items = job.items()
    total = len(items) * job.sampling.n
    with folder.open_run(out, job.record(items), wait) as store:
        done = {outcome.index for outcome in store.outcomes()}
        if done:
            logger.info("%s holds %d of %d sequences already", out, len(done), total)
        if len(done) < total:
            if job.rules == 1:
                logger.info(
                    "It goes on under the rules of format version 1, with data.extraction=%s. "
                    "`regrade` applies others afterwards.",
                    job.data.extraction,
                )
            shared = _vanilla_traces(job, vanilla)
            executor = executor_for(job)
            _note_runtime(out, executor, resuming=bool(done))
            executor.vocabulary.check_template_args(job.prompting.template_args, job.prompting.chat)
            prompts = [
                array("i", encode_item(i, job.prompting, executor.vocabulary)) for i in items
            ]
            requests = _requests(job, items, prompts, done, shared)
            steps = executor.stream(job.recipe, requests, set(map(len, prompts)))

            def grade(trace: Trace) -> Trace:
                return _complete(trace, items[trace.index // job.sampling.n], job.data.extraction)

            with progress_bar(job.policy.name, len(done), total, executor.activity) as advance:
                saver = Saver(store, grade, began, SAVE_SECONDS, SAVE_TRACES, executor.activity)
                _decode_all(steps, saver, advance)
        store.merge(total)
        starts = read_document(out / folder.VERSIONS)["starts"]
        fallbacks = {k: v for start in starts for k, v in start["runtime"]["fallbacks"].items()}
        outcomes, (seconds, wall_seconds, counts) = store.outcomes(), store.spent()
        warn_of_false_alarms(outcomes, job)
        summary = {
            "command": job.command,
            "model": job.model.path,
            "data": job.data.name,
            "policy": job.policy.name,
            "detector": job.detector.name,
            "seed": job.seed,
            "grader": items[0].grader,
            "extraction": job.data.extraction,
            **summarise(outcomes, seconds),
            "wall_seconds": wall_seconds,
            **counts,
            **starts[-1]["runtime"],
            "fallbacks": fallbacks,
        }
        return write_document(out / folder.SUMMARY, summary)
