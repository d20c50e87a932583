"""The thinking budget as a baseline: fitted by the same rank as a detector's threshold."""

import logging
import math
from pathlib import Path

from ecusum_fast.control.calibration.rank import threshold_over_items, traces_needed
from ecusum_fast.errors import UsageError
from ecusum_fast.evaluation.jobs.executors import require_keepable_job
from ecusum_fast.evaluation.jobs.job import Job
from ecusum_fast.evaluation.jobs.second_pass import check_second_model
from ecusum_fast.evaluation.jobs.tags import check_tags
from ecusum_fast.evaluation.study.plan import Study
from ecusum_fast.traces.store import TraceStore

logger = logging.getLogger(__name__)


def possible_arms(study: Study, vanilla: Job) -> dict[str, Job]:
    """A preset's calibrated budget is left out for a model without tags. Any other is refused."""
    check_tags(vanilla)
    jobs = {}
    for name, job in study.arm_jobs(vanilla).items():
        try:
            require_keepable_job(job)
            check_second_model(job)
        except UsageError as error:
            raise UsageError(
                f"arms.{name}: {error} To leave it out, set arms.{name}=null."
            ) from None
        try:
            check_tags(job)
            jobs[name] = job
        except UsageError as error:
            if not ((arm := study.arms[name]) and arm.calibrates_budget):
                raise
            logger.info("Leaving out the arm %s: %s", name, error)
    return jobs


def fitted_budget(study: Study, job: Job, run: Path) -> int | None:
    """From the calibration's traces in `run`. None if too few of them can say."""
    lengths = [
        outcome.reasoning_tokens
        for outcome in TraceStore(run).outcomes()
        if outcome.finished and (outcome.correct or study.calibration.healthy == "finished")
    ]
    known = [length for length in lengths if length is not None]
    if len(known) < traces_needed(job.detector.delta) or not any(known):
        return None
    return math.ceil(threshold_over_items(map(str, range(len(known))), known, job.detector.delta))
