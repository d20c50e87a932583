"""Make a run of given traces, with the scores that a model and its sampler give their tokens."""

import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from ecusum_fast.decoder import Decoder
from ecusum_fast.engine.scoring import Given, score_all
from ecusum_fast.errors import UsageError
from ecusum_fast.evaluation.jobs import folder
from ecusum_fast.evaluation.jobs.grades import Grading
from ecusum_fast.evaluation.jobs.job import Job, digest
from ecusum_fast.evaluation.jobs.progress import progress_bar
from ecusum_fast.evaluation.jobs.records import note_runtime, runtime_of, write_summary
from ecusum_fast.evaluation.jobs.run import SAVE_SECONDS, SAVE_TRACES, decode_all
from ecusum_fast.evaluation.jobs.saving import Saver
from ecusum_fast.evaluation.jobs.stored_traces import check_spelling, readable
from ecusum_fast.tasks.grading.final import read_own
from ecusum_fast.tasks.grading.grader import graded_text
from ecusum_fast.tasks.problems.items import Item
from ecusum_fast.tasks.problems.prompts import encode_item
from ecusum_fast.tasks.reading.messages import is_messages
from ecusum_fast.tasks.vocabulary import Vocabulary
from ecusum_fast.traces.importing import import_with_prompts
from ecusum_fast.traces.store import open_store
from ecusum_fast.traces.trace import Trace

Labelled = tuple[Given, dict[str, Any]]  # and the fields of its trace that no model tells


def _imported(path: Path, job: Job, vocabulary: Vocabulary) -> Iterator[Labelled]:
    samples, graded = Counter[str](), set()

    def encode(text: str) -> list[int]:
        return vocabulary.encode(text.encode(errors="replace").decode())

    markup = vocabulary.markup(job.reasoning.tags)
    opening = encode(markup.tags.opening)
    for row, prompt in import_with_prompts(path, encode, vocabulary.encode_raw, markup.tags):
        labels = {key: getattr(row, key) for key in ("correct", "answer", "gold")}
        labels["sample"] = samples[row.item_id]
        if row.truncated:
            labels["finish_reason"] = "length"
        samples[row.item_id] += 1
        graded.add(row.correct is not None or row.gold is not None)
        try:
            if len(graded) > 1:
                raise UsageError("some traces are graded and some are not. Grade all or none.")
            if isinstance(prompt, str) or is_messages(prompt):
                item = Item.asking(row.item_id, prompt)
                labels["prompt"] = item.question
                prompt = encode_item(item, job.prompting, vocabulary)
        except UsageError as error:
            raise UsageError(f"{row.where}: {error}") from None
        opens_again = row.token_ids[: len(opening)] == opening and markup.leaves_open(prompt)
        tokens = row.token_ids[len(opening) * (opens_again and row.text is not None) :]
        yield Given(row.item_id, prompt, tokens), labels


def _texts(path: Path, job: Job, vocabulary: Vocabulary) -> Iterator[Labelled]:
    if not path.is_dir():
        yield from _imported(path, job, vocabulary)
        return
    for trace in readable(open_store(path)):
        check_spelling(trace, vocabulary, job.model.path)
        yield Given(trace.item_id, trace.prompt_ids, trace.token_ids, trace), {}


def _with_an_answer(trace: Trace) -> Trace:
    """Read from the text what its row left out. A trace without an answer would get no vote."""
    if trace.gold is not None and None in (trace.answer, trace.correct):
        graded = Grading("math", "careful")(**vars(trace))
        given = {key: value for key in graded if (value := getattr(trace, key)) is not None}
        return replace(trace, **graded | given)
    if trace.answer is None and trace.correct is not None:
        text = graded_text(trace.text, trace.reasoning, trace.reply, "careful")
        return replace(trace, answer=read_own(text, trace.truncated, ()).answer)
    return trace


def score_job(job: Job, traces: str, out: Path, budget_known: bool = True) -> dict[str, Any]:
    """Return the summary. Unless it is known, the token budget is taken from the longest trace."""
    began, path = time.monotonic(), Path(traces).expanduser()
    if not path.exists():
        raise UsageError(f"traces: there is no file or folder '{traces}'")
    decoder = Decoder.from_settings(job.decoder)
    vocabulary, positions = decoder.vocabulary, decoder.engine.model.network.shape.max_positions
    vocabulary.check_template_args(job.prompting.template_args, job.prompting.chat)
    digests, longest = [], 0
    for given, labels in _texts(path, job, vocabulary):
        given.check(vocabulary.size, positions)
        digests.append(digest([given.item_id, given.prompt_ids, given.token_ids, labels]))
        longest = max(longest, len(given.token_ids))
    if not digests:
        raise UsageError(f"{traces} holds no usable traces")
    if not budget_known:
        job = job.changed(sampling=job.sampling.changed(max_new_tokens=longest))

    with folder.open_run(out, job.record([]) | {"items_digest": digest(digests)}) as store:
        done = {outcome.index for outcome in store.outcomes()}
        runtime = runtime_of(job, decoder.describe(), vocabulary)
        note_runtime(out, runtime, resuming=bool(done))
        fields: list[dict[str, Any]] = []

        def remaining() -> Iterator[Given]:
            for index, (given, labels) in enumerate(_texts(path, job, vocabulary)):
                if index not in done:
                    fields.append(labels | {"index": index})
                    yield given

        scored = score_all(decoder.start(job.recipe), remaining())
        steps = ([replace(trace, **fields[trace.index])] for trace in scored)
        with progress_bar("score", len(done), len(digests)) as advance:
            saver = Saver(store, _with_an_answer, began, SAVE_SECONDS, SAVE_TRACES)
            decode_all(steps, saver, advance)
        store.merge()
        return write_summary(job, out, store.outcomes(), grader=None, data=traces)
