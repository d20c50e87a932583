"""Carry out a job: decode what its folder still lacks, grade it, save it and summarise it."""

import logging
import time
from array import array
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ecusum_fast.control.calibration.bounds import Promise
from ecusum_fast.evaluation.jobs import folder, records
from ecusum_fast.evaluation.jobs.executors import executor_for
from ecusum_fast.evaluation.jobs.grades import Grading
from ecusum_fast.evaluation.jobs.interrupts import held_signals
from ecusum_fast.evaluation.jobs.job import Job
from ecusum_fast.evaluation.jobs.progress import progress_bar
from ecusum_fast.evaluation.jobs.requests import Remainder
from ecusum_fast.evaluation.jobs.resuming import as_begun, require_same_rules
from ecusum_fast.evaluation.jobs.saving import Saver
from ecusum_fast.evaluation.jobs.second_pass import check_second_model, second_pass
from ecusum_fast.evaluation.jobs.sharing import shared_job
from ecusum_fast.evaluation.jobs.tags import warn_of_an_idle_budget
from ecusum_fast.scheduling.voting import Voting
from ecusum_fast.tasks.grading.own import is_own
from ecusum_fast.tasks.problems.items import Item
from ecusum_fast.tasks.problems.prompts import encode_item
from ecusum_fast.traces.storage import configs
from ecusum_fast.traces.store import TraceStore
from ecusum_fast.traces.trace import Trace

logger = logging.getLogger(__name__)

SAVE_SECONDS = 2.0
SAVE_TRACES = 256


@dataclass(frozen=True)
class Portion:
    """It asks for only some of a job's items, in an order of its own, until `is_enough`.

    `note` gets each graded trace, on the thread that saves them.
    """

    numbers: Sequence[int]  # the items' places in the job
    note: Callable[[Trace], None] = lambda trace: None
    is_enough: Callable[[], bool] = lambda: False


def _complete(trace: Trace, item: Item, grading: Grading) -> None:
    """Give the trace its problem and its grade."""
    trace.prompt, trace.gold = item.question, item.gold
    if item.gold is not None or is_own(item.grader):
        vars(trace).update(grading(**vars(trace)))
    if trace.error:
        logger.warning("item %s failed: %s", item.id, trace.error)


def decode_all(
    steps: Iterator[list[Trace]],
    saver: Saver,
    advance: Callable[[int], None],
    is_enough: Callable[[], bool] = lambda: False,
) -> None:
    """The clock of `decode_seconds` runs only inside `steps`."""
    with held_signals() as stopping, saver:
        while not (stopping() or is_enough()):
            start = time.perf_counter()
            if (finished := next(steps, None)) is None:
                break
            saver.submit(finished, time.perf_counter() - start)
            advance(len(finished))


def _vanilla_traces(job: Job, home: Path | None) -> TraceStore | None:
    """The finished vanilla run in `home`, decoded now unless another job has done so."""
    if home is None or job.policy.initial_penalty:  # That penalty changes the very first token.
        return None
    if not (home / configs.SUMMARY).exists():
        logger.info("Decoding the vanilla run that the jobs share")
        run_job(shared_job(job.uncontrolled(), home.parent), home, wait=True)
    return TraceStore(home)


def _shortened(prompt: str) -> str:
    """Keep the start and the end of a long prompt. The question stands near its end."""
    return prompt if len(prompt) < 1500 else f"{prompt[:300]} [...] {prompt[-1100:]}"


def _grader(job: Job, items: list[Item], portion: Portion) -> Callable[[Trace], Trace]:
    grading = Grading(items[0].grader, job.data.extraction, items)

    def grade(trace: Trace) -> Trace:
        if not trace.awaits_rescue:
            _complete(trace, items[trace.index // job.sampling.n], grading)
            portion.note(trace)
        return trace

    return grade


def _first_pass(
    job: Job,
    items: list[Item],
    out: Path,
    portion: Portion,
    began: float,
    vanilla: Path | None = None,
    promise: Promise | None = None,
) -> None:
    stored = (store := TraceStore(out)).outcomes()
    waiting = [trace.index for trace in store.awaiting_rescue()]
    remainder = Remainder(job, portion.numbers, stored, waiting)
    if remainder.done:
        logger.info("%s holds %d of %d sequences already", out, remainder.done, remainder.total)
    if not remainder.numbers or portion.is_enough():
        return
    grading = Grading(items[0].grader, job.data.extraction, items)
    check_second_model(job)
    executor = executor_for(job)
    vocabulary = executor.vocabulary
    vocabulary.check_template_args(job.prompting.template_args, job.prompting.chat)
    prompts = [array("i", encode_item(item, job.prompting, vocabulary)) for item in items]
    if stored:
        require_same_rules(job, store, vocabulary.markup(job.reasoning.tags), prompts)
    shared = _vanilla_traces(job, vanilla)
    runtime = records.runtime_of(job, executor.describe(), vocabulary)
    records.note_runtime(out, runtime, resuming=store.is_begun)
    logger.info("%s", records.describe_control(job, promise))
    first = prompts[portion.numbers[0]]
    logger.info("The first prompt: %r", _shortened(vocabulary.decode(first, True)))
    chat = vocabulary.uses_template(job.prompting.chat)
    requests = remainder.requests(items, prompts, chat, shared, executor.spare_seats)
    steps = executor.stream(job.recipe, requests, set(map(len, prompts)))

    def answer(trace: Trace) -> str | None:
        trace.gold = items[trace.index // job.sampling.n].gold
        return grading.answer(**vars(trace))

    grade = _grader(job, items, portion)
    spared: Callable[[], int] = int  # It counts the samples that votes have made needless.
    if isinstance(requests, Voting):
        steps, spared = requests.counted(steps, answer, executor.withdraw), requests.take_spared
    with progress_bar(job.policy.name, remainder.done, remainder.total, executor.activity) as bar:
        saver = Saver(store, grade, began, SAVE_SECONDS, SAVE_TRACES, executor.activity)
        decode_all(steps, saver, lambda count: bar(count + spared()), portion.is_enough)


def _decode(
    job: Job,
    items: list[Item],
    out: Path,
    portion: Portion,
    began: float,
    vanilla: Path | None = None,
    promise: Promise | None = None,
) -> None:
    """Add what the folder lacks of the portion. The caller holds the folder's lock."""
    _first_pass(job, items, out, portion, began, vanilla, promise)
    began, store = time.monotonic(), TraceStore(out)
    if portion.is_enough() or not (waiting := sum(1 for _ in store.awaiting_rescue())):
        return
    logger.info("Handing %d sequences to the second model", waiting)
    executor, steps = second_pass(job, items, out)
    with progress_bar("second model", 0, waiting, executor.activity) as bar:
        grade = _grader(job, items, portion)
        saver = Saver(store, grade, began, SAVE_SECONDS, SAVE_TRACES, executor.activity)
        decode_all(steps, saver, bar, portion.is_enough)


def _summarise(job: Job, items: list[Item], out: Path, promise: Promise | None) -> dict[str, Any]:
    (store := TraceStore(out)).merge()
    warn_of_an_idle_budget(outcomes := store.outcomes(), job)
    calibration = promise and promise.for_items([item.question for item in items])
    grader = items[0].grader
    return records.write_summary(job, out, outcomes, grader=grader, calibration=calibration)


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
    with folder.open_run(out, job.record(items), wait):
        _decode(job, items, out, Portion(range(len(items))), began, vanilla, promise)
        return _summarise(job, items, out, promise)


def run_portion(job: Job, out: Path, portion: Portion, promise: Promise | None = None) -> None:
    """Decode a part of a job. Its folder is an unfinished run until it holds every item."""
    began, items = time.monotonic(), job.items()
    with folder.open_run(out, job.record(items)) as store:
        _decode(job, items, out, portion, began, promise=promise)
        if not Remainder(job, range(len(items)), store.outcomes()).numbers:
            _summarise(job, items, out, promise)
