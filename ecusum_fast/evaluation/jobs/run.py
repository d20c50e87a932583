"""Carry out a job: decode what its folder still lacks, grade it, save it and summarise it."""

import logging
import time
from array import array
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from ecusum_fast.control.calibration.bounds import Promise
from ecusum_fast.evaluation.jobs import folder, records
from ecusum_fast.evaluation.jobs.executors import executor_for
from ecusum_fast.evaluation.jobs.grades import grade_columns
from ecusum_fast.evaluation.jobs.interrupts import held_signals
from ecusum_fast.evaluation.jobs.job import Job
from ecusum_fast.evaluation.jobs.progress import progress_bar
from ecusum_fast.evaluation.jobs.resuming import as_begun, require_same_rules
from ecusum_fast.evaluation.jobs.saving import Saver
from ecusum_fast.evaluation.jobs.tags import warn_of_an_idle_budget
from ecusum_fast.scheduling.sequence import Request
from ecusum_fast.tasks.problems.items import Item
from ecusum_fast.tasks.problems.prompts import encode_item
from ecusum_fast.traces.storage import configs
from ecusum_fast.traces.store import TraceStore
from ecusum_fast.traces.trace import Trace

logger = logging.getLogger(__name__)

SAVE_SECONDS = 2.0
SAVE_TRACES = 256


def _complete(trace: Trace, item: Item, job: Job) -> Trace:
    trace.prompt, trace.gold = item.question, item.gold
    if item.gold is not None:
        vars(trace).update(grade_columns(item.grader, job.data.extraction, **vars(trace)))
    if trace.error:
        logger.warning("item %s failed: %s", item.id, trace.error)
    return trace


def decode_all(steps: Iterator[list[Trace]], saver: Saver, advance: Callable[[int], None]) -> None:
    """The clock of `decode_seconds` runs only inside `steps`."""
    with held_signals() as stopping, saver:
        while not stopping():
            start = time.perf_counter()
            if (finished := next(steps, None)) is None:
                break
            saver.submit(finished, time.perf_counter() - start)
            advance(len(finished))


def _requests(
    job: Job,
    items: list[Item],
    prompts: list[array],
    done: set[int],
    vanilla: TraceStore | None,
    chat: bool,
) -> Iterator[Request]:
    earlier = vanilla.traces() if vanilla else iter(())  # in this loop's order
    upcoming = next(earlier, None)
    for index in range(len(items) * job.sampling.n):
        (item, sample), trace = divmod(index, job.sampling.n), None
        if upcoming and (upcoming.item_id, upcoming.sample) == (items[item].id, sample):
            trace, upcoming = upcoming, next(earlier, None)
        if index not in done:
            ids = list(prompts[item])
            trace = trace if trace and trace.prompt_ids == ids else None
            yield Request(index, items[item].id, sample, ids, trace, chat=chat)


def _vanilla_traces(job: Job, home: Path | None) -> TraceStore | None:
    """The finished vanilla run in `home`, decoded now unless another job has done so."""
    if home is None or job.policy.initial_penalty:  # That penalty changes the very first token.
        return None
    if not (home / configs.SUMMARY).exists():
        logger.info("Decoding the vanilla run that the jobs share")
        run_job(job.uncontrolled(), home, wait=True)
    return TraceStore(home)


def _shortened(prompt: str) -> str:
    """Keep the start and the end of a long prompt. The question stands near its end."""
    return prompt if len(prompt) < 1500 else f"{prompt[:300]} [...] {prompt[-1100:]}"


def run_job(
    job: Job,
    out: Path,
    vanilla: Path | None = None,
    wait: bool = False,
    promise: Promise | None = None,
) -> dict[str, Any]:
    """Return the summary. The same job in the same folder goes on where it stopped.

    `vanilla` is the folder of `job.uncontrolled()`. Each of its sequences is taken up to the first
    intervention, and only the rest is decoded. `wait` queues behind another writer of `out`.
    `promise` is that of the calibration which set the job's thresholds.
    """
    began, job = time.monotonic(), as_begun(job, out)
    items = job.items()
    total = len(items) * job.sampling.n
    with folder.open_run(out, job.record(items), wait) as store:
        done = {outcome.index for outcome in store.outcomes()}
        if done:
            logger.info("%s holds %d of %d sequences already", out, len(done), total)
        if len(done) < total:
            executor = executor_for(job)
            vocabulary = executor.vocabulary
            vocabulary.check_template_args(job.prompting.template_args, job.prompting.chat)
            prompts = [array("i", encode_item(i, job.prompting, vocabulary)) for i in items]
            if done:
                require_same_rules(job, store, vocabulary.markup(job.reasoning.tags), prompts)
            shared = _vanilla_traces(job, vanilla)
            runtime = records.runtime_of(job, executor.describe(), vocabulary)
            records.note_runtime(out, runtime, resuming=bool(done))
            logger.info("%s", records.describe_control(job, promise))
            logger.info("The first prompt: %r", _shortened(vocabulary.decode(prompts[0], True)))
            chat = vocabulary.uses_template(job.prompting.chat)
            requests = _requests(job, items, prompts, done, shared, chat)
            steps = executor.stream(job.recipe, requests, set(map(len, prompts)))

            def grade(trace: Trace) -> Trace:
                return _complete(trace, items[trace.index // job.sampling.n], job)

            with progress_bar(job.policy.name, len(done), total, executor.activity) as advance:
                saver = Saver(store, grade, began, SAVE_SECONDS, SAVE_TRACES, executor.activity)
                decode_all(steps, saver, advance)
        store.merge()
        warn_of_an_idle_budget(outcomes := store.outcomes(), job)
        calibration = promise and promise.for_items([item.question for item in items])
        return records.write_summary(
            job, out, outcomes, grader=items[0].grader, calibration=calibration
        )
