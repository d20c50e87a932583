"""A rescue's second pass. It loads its model only once the first one is out of memory."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ecusum_fast.errors import UsageError
from ecusum_fast.evaluation.jobs.executors import Executor, executor_for
from ecusum_fast.evaluation.jobs.job import Job
from ecusum_fast.evaluation.jobs.records import note_rescuer
from ecusum_fast.evaluation.jobs.tags import vocabulary_alone
from ecusum_fast.scheduling.rescue import require_resumable, second_request
from ecusum_fast.scheduling.sequence import Request
from ecusum_fast.tasks.problems.items import Item
from ecusum_fast.tasks.problems.prompts import encode_item
from ecusum_fast.traces.store import TraceStore
from ecusum_fast.traces.trace import Trace


@contextmanager
def _naming_the_second_model() -> Iterator[None]:
    try:
        yield
    except UsageError as error:
        raise type(error)(f"rescue: {error}") from None


def check_second_model(job: Job) -> None:
    """Refuse what its tokenizer shows to be wrong, before the first model has decoded anything.

    A server is not asked yet. It may be started later, on the device that the first model frees.
    """
    if not job.rescues or job.executor.address:  # A cluster has files of its own.
        return
    with _naming_the_second_model():
        vocabulary = vocabulary_alone(job.second_job())
        vocabulary.check_reasoning(job.reasoning)
    require_resumable(vocabulary_alone(job), vocabulary, job.rescue.resume)


def second_pass(job: Job, items: list[Item], out: Path) -> tuple[Executor, Iterator[list[Trace]]]:
    """Return the second model, and the steps in which it finishes each sequence that awaits it."""
    second, store = job.second_job(), TraceStore(out)
    with _naming_the_second_model():
        executor = executor_for(second)
    note_rescuer(out, {"model": second.model.path, **executor.describe()})
    vocabulary = executor.vocabulary
    chat = vocabulary.uses_template(job.prompting.chat)

    def requests() -> Iterator[Request]:
        for trace in store.awaiting_rescue():
            own = encode_item(items[trace.index // job.sampling.n], job.prompting, vocabulary)
            yield second_request(trace, job.rescue.resume, own, chat)

    lengths = {len(request.prompt_ids) for request in requests()}
    return executor, executor.stream(second.recipe, requests(), lengths)
