"""The arms that follow from others: a remedy's controls, and the rescuing model alone."""

from itertools import chain
from pathlib import Path

import numpy as np

from ecusum_fast.control.calibration.lots import matched
from ecusum_fast.evaluation.analysis.rescue_replay import matched_cap
from ecusum_fast.evaluation.jobs.job import Job
from ecusum_fast.evaluation.study.plan import Study
from ecusum_fast.monitor.detectors import Detector, Length, Random
from ecusum_fast.traces.store import TraceStore


def _lots(like: str, remedy: list[TraceStore], vanilla: list[TraceStore]) -> Detector:
    theirs, plain = (chain(*(run.traces() for run in runs)) for runs in (remedy, vanilla))
    return matched(Random(like=like), theirs, plain)


def _cap(remedy: list[TraceStore], vanilla: list[TraceStore]) -> Detector:
    theirs, plain = ([o for run in runs for o in run.outcomes()] for runs in (remedy, vanilla))
    lengths = np.array([outcome.kept_tokens - outcome.finished for outcome in plain])
    return Length(cap=matched_cap(lengths, np.mean([bool(o.alarms) for o in theirs]).item()))


def derived_jobs(study: Study, jobs: dict[str, Job], home: Path) -> dict[str, Job]:
    """`home` holds the finished runs of `jobs`. A control is matched on all seeds together.

    An arm whose source was left out is left out too.
    """

    def runs(name: str) -> list[TraceStore]:
        return [TraceStore(home / name / str(seed)) for seed in study.seeds]

    derived, rescuing = {}, next((job for job in jobs.values() if job.rescues), None)
    for name, arm in study.arms.items():
        if arm and arm.like in jobs:
            sides = runs(like := str(arm.like)), runs("vanilla")
            detector = _lots(like, *sides) if arm.by == "lot" else _cap(*sides)
            derived[name] = jobs[like].changed(detector=detector)
        elif arm and arm.second_model and rescuing:
            second = rescuing.second_job()
            derived[name] = second.changed(detector=study.job.detector, plain_scores=False)
    return derived
