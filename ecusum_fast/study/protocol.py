"""Carry a study out. Every run in it resumes, so the study does."""

import logging
import math
from pathlib import Path
from typing import Any

from ecusum_fast.analysis.comparison import compare_groups, compare_models
from ecusum_fast.calibration.corpus import Corpus, CorpusSettings
from ecusum_fast.calibration.file import Calibration
from ecusum_fast.calibration.fitting import Fitting
from ecusum_fast.calibration.writing import calibrate
from ecusum_fast.evaluation import folder
from ecusum_fast.evaluation.job import Job
from ecusum_fast.evaluation.run import run_job
from ecusum_fast.monitor.detectors import Detector
from ecusum_fast.reports.gathering import CALIBRATIONS, RUNS, gather
from ecusum_fast.reports.page import write_report
from ecusum_fast.storage.formats import write_document
from ecusum_fast.study.budgets import fitted_budget, possible_arms
from ecusum_fast.study.plan import Study
from ecusum_fast.study.variants import variants

logger = logging.getLogger(__name__)


def _calibration_run(study: Study, job: Job, name: str, plain: Job, home: Path) -> Path:
    """Arms are fitted on the same traces of `plain`, unless they draw in a way of their own."""
    drawing = plain.changed(sampling=job.sampling, reasoning=job.reasoning)
    traces = home / "run" if drawing == plain else home / name / "run"
    run_job(study.calibration_job(drawing), traces)
    return traces


def _with_budgets(study: Study, jobs: dict[str, Job], home: Path) -> dict[str, Job]:
    """Fit each budget that is to be calibrated."""
    jobs = dict(jobs)
    for name, arm in study.arms.items():
        if arm and arm.calibrates_budget and (job := jobs.get(name)):
            free = job.changed(reasoning=job.reasoning.changed(budget=None))
            run = _calibration_run(study, free, name, jobs["vanilla"], home)
            if (budget := fitted_budget(study, job, run)) is None:
                logger.warning("leaving out the arm %s: too few healthy traces reasoned", name)
                del jobs[name]
            else:
                jobs[name] = job.changed(reasoning=job.reasoning.changed(budget=budget))
    return jobs


def _calibrated(study: Study, job: Job, name: str, plain: Job, home: Path) -> Detector:
    plan, common = study.calibration, study.job
    traces = _calibration_run(study, job, name, plain, home)
    own_sampling = traces != home / "run"
    alike = (job.score, job.detector, own_sampling) == (common.score, common.detector, False)
    source = CorpusSettings(traces=str(traces), healthy=plan.healthy, score=job.score)
    fitting = Fitting(**plan.model_dump(include=set(Fitting.model_fields)))
    calibrate(
        Corpus(source, job.detector), fitting, fitted := home / ("vanilla" if alike else name)
    )
    return Calibration(fitted).apply(job.detector)


def _run_variant(
    study: Study, models: dict[str, Job], variant: str, arms: dict[str, Job], out: Path
) -> None:
    base = models[variant]
    jobs = _with_budgets(study, {"vanilla": base, **arms}, out / CALIBRATIONS / variant)
    # The paper pools its quantile over one precision; the conformal bound needs each one's own.
    source = next(iter(models)) if study.calibration.method == "quantile" else variant
    fits: dict[Any, Detector] = {}
    for name, job in jobs.items():
        if study.is_calibrated(name):
            # A budget alone acts on no alarm, so it shares the vanilla run's threshold.
            like = job.changed(reasoning=base.reasoning) if job.policy.name == "vanilla" else job
            key = job.score, job.sampling, like.reasoning, job.detector.model_dump_json()
            if key not in fits:
                logger.info("%s: calibration for %s", variant, name)
                home = out / CALIBRATIONS / source
                fits[key] = _calibrated(study, like, name, models[source], home)
            jobs[name] = job.changed(detector=fits[key])

    def run(name: str, job: Job, seed: int) -> int:
        logger.info("%s: %s, seed %d", variant, name, seed)
        home = out / RUNS / variant
        alike = job.sampling.changed(n=1) == base.sampling
        reuses = study.reuse and name != "vanilla" and alike
        vanilla = home / "vanilla" / str(seed) if reuses else None
        return run_job(job.changed(seed=seed), home / name / str(seed), vanilla)["generated_tokens"]

    costs = [[run(name, job, seed) for name, job in jobs.items()] for seed in study.seeds]
    ratio = max(max(row) / max(row[0], 1) for row in costs)
    if study.matched and ratio > 1:
        # A tenth to spare, since further samples may come out shorter than the first.
        sampling = base.sampling.changed(n=math.ceil(1.1 * ratio))
        for seed in study.seeds:
            run("samples", jobs["vanilla"].changed(sampling=sampling), seed)


def run_study(study: Study, out: Path) -> dict[str, Any]:
    study = study.changed(job=folder.as_begun(study.job, out))
    base = study.job.changed(seed=study.seeds[0])
    config = base.record(base.items()) | study.model_dump(mode="json", exclude={"job", "reuse"})
    models = variants(base, study.precisions, study.checkpoints)
    config |= {"command": "study", "variants": list(models)}
    arms = {variant: possible_arms(study, job) for variant, job in models.items()}
    if any(map(study.is_calibrated, ("vanilla", *study.arms))):
        study.calibration_job(base)
    with folder.sole_writer(out):
        folder.require_own(out, "study")
        if any(out.rglob("*.parquet")):
            folder.require_same(out, config)
        folder.write_config(out, config)
        for variant in models:
            _run_variant(study, models, variant, arms[variant], out)
        material = gather([str(out)])
        rows = compare_groups(material.arms)
        write_report(material, out, rows=rows)
        summary = {"command": "study", "runs": rows, "models": compare_models(material.arms)}
        return write_document(out / folder.SUMMARY, summary)
