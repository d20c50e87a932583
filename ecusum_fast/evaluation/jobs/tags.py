"""Whether a job's model has the tags that its `reasoning` settings need."""

import logging
from collections.abc import Sequence

from ecusum_fast.evaluation.jobs.job import Job
from ecusum_fast.settings import Reasoning
from ecusum_fast.tasks.vocabulary import Vocabulary
from ecusum_fast.traces.schema import Outcome

logger = logging.getLogger(__name__)


def vocabulary_alone(job: Job) -> Vocabulary:
    """Load the job's tokenizer, without any weights."""
    from ecusum_fast.engine.models.source import Source

    return Source(job.model).vocabulary()


def check_tags(job: Job) -> None:
    """It reads the tokenizer alone, so a mistake shows before any weights are loaded."""
    if job.reasoning == Reasoning() or job.executor.address:  # A cluster has files of its own.
        return
    vocabulary_alone(job).check_reasoning(job.reasoning)


def warn_of_an_idle_budget(outcomes: Sequence[Outcome], job: Job) -> None:
    if job.reasoning.budget and not any(outcome.reasoning_tokens for outcome in outcomes):
        logger.warning(
            "no trace reasoned, so reasoning.budget did nothing. If the model does reason, name "
            "its pair in reasoning.tags, or switch it on with prompting.template_args."
        )
