"""Carry a study out. Every run in it resumes, so the study does."""

import logging
import math
from pathlib import Path
from typing import Any

from ecusum_fast.control.calibration.automatic import AutoSettings
from ecusum_fast.control.calibration.bounds import Promise
from ecusum_fast.control.calibration.corpus import Corpus, CorpusSettings
from ecusum_fast.control.calibration.exits.replay import require_items
from ecusum_fast.control.calibration.exits.section import applied
from ecusum_fast.control.calibration.file import NAME, Calibration
from ecusum_fast.control.calibration.fitting import Fitting
from ecusum_fast.control.calibration.writing import calibrate
from ecusum_fast.errors import CannotCalibrate
from ecusum_fast.evaluation.analysis.comparison import compare_groups, compare_models
from ecusum_fast.evaluation.jobs import folder
from ecusum_fast.evaluation.jobs.job import Job
from ecusum_fast.evaluation.jobs.resuming import as_begun
from ecusum_fast.evaluation.jobs.run import run_job
from ecusum_fast.evaluation.reports.gathering import CALIBRATIONS, RUNS, gather
from ecusum_fast.evaluation.reports.page import write_report
from ecusum_fast.evaluation.reports.tables import write_comparison, write_remedies
from ecusum_fast.evaluation.study.budgets import fitted_budget, possible_arms
from ecusum_fast.evaluation.study.controls import derived_jobs
from ecusum_fast.evaluation.study.plan import RECORDED, Study
from ecusum_fast.evaluation.study.variants import variants
from ecusum_fast.policies.exits.settings import Exit
from ecusum_fast.traces.storage import configs
from ecusum_fast.traces.storage.formats import write_document

logger = logging.getLogger(__name__)


def _recording(job: Job, common: Exit) -> Exit:
    """Return what records the job's probes. A run that probed every prompt holds them too."""
    own = job.exit.recording()
    return own.changed(prompts="all") if common.probes and common.prompts == "all" else own


def _calibration_run(study: Study, job: Job, name: str, plain: Job, home: Path) -> Path:
    """Arms are fitted on the same traces of `plain`, unless they draw in a way of their own."""
    probing = _recording(job, plain.exit) if job.exit.probes else plain.exit
    drawing = plain.changed(sampling=job.sampling, reasoning=job.reasoning, exit=probing)
    traces = home / "run" if drawing == plain else home / name / "run"
    run_job(study.calibration_job(drawing), traces)
    return traces


def _with_budgets(study: Study, jobs: dict[str, Job], plain: Job, home: Path) -> dict[str, Job]:
    """Fit each budget that is to be calibrated."""
    jobs = dict(jobs)
    for name, arm in study.arms.items():
        if arm and arm.calibrates_budget and (job := jobs.get(name)):
            free = job.changed(reasoning=job.reasoning.changed(budget=None))
            run = _calibration_run(study, free, name, plain, home)
            if (budget := fitted_budget(study, job, run)) is None:
                logger.warning("leaving out the arm %s: too few healthy traces reasoned", name)
                del jobs[name]
            else:
                jobs[name] = job.changed(reasoning=job.reasoning.changed(budget=budget))
    return jobs


def _with_exits(study: Study, jobs: dict[str, Job], plain: Job, home: Path) -> dict[str, Job]:
    """Fit each exit that is to be calibrated."""
    jobs = dict(jobs)
    for name, arm in study.arms.items():
        if arm and arm.calibrates_exit and (job := jobs.get(name)):
            run = _calibration_run(study, job, name, plain, home)
            source = CorpusSettings(traces=str(run), healthy="finished")
            try:
                document = AutoSettings().fit(
                    job, Corpus(source, job.detector, None, job.exit), False
                )
            except CannotCalibrate as reason:
                logger.warning("leaving out the arm %s: %s", name, reason)
                del jobs[name]
            else:
                write_document(home / f"{name}-exit" / NAME, document)
                jobs[name] = job.changed(exit=applied(document["exit"], job.exit))
    return jobs


def _calibrated(study: Study, job: Job, name: str, plain: Job, home: Path) -> Calibration:
    plan, common = study.calibration, study.job
    traces = _calibration_run(study, job, name, plain, home)
    own_sampling = traces != home / "run"
    alike = (job.score, job.detector, own_sampling) == (common.score, common.detector, False)
    source = CorpusSettings(traces=str(traces), healthy=plan.healthy, score=job.score)
    fitting = Fitting(**plan.model_dump(include=set(Fitting.model_fields)))
    calibrate(
        Corpus(source, job.detector), fitting, fitted := home / ("vanilla" if alike else name)
    )
    return Calibration(fitted)


def _calibrated_like(job: Job, base: Job) -> Job:
    """A budget or one of these penalties acts on no alarm, so alone it has vanilla's threshold."""
    if job.policy.name != "vanilla":
        return job
    penalties = base.sampling.model_dump(include={"repetition_penalty", "frequency_penalty"})
    return job.changed(reasoning=base.reasoning, sampling=job.sampling.changed(**penalties))


def _run_variant(
    study: Study, models: dict[str, Job], variant: str, arms: dict[str, Job], out: Path
) -> None:
    base = models[variant]
    recorded, own = arms.get(RECORDED), out / CALIBRATIONS / variant
    probing = recorded.exit.recording() if recorded else Exit()
    plain = base.changed(exit=probing) if probing.probes else base
    jobs = _with_budgets(study, {"vanilla": base, **arms}, plain, own)
    jobs = _with_exits(study, jobs, plain, own)
    # The paper pools its quantile over one precision; the conformal bound needs each one's own.
    source = next(iter(models)) if study.calibration.method == "quantile" else variant
    fits: dict[Any, Calibration] = {}
    promises: dict[str, Promise] = {}
    for name, job in jobs.items():
        if study.is_calibrated(name):
            like = _calibrated_like(job, base)
            key = job.score, like.sampling, like.reasoning, job.detector.model_dump_json()
            if key not in fits:
                logger.info("%s: calibration for %s", variant, name)
                home = out / CALIBRATIONS / source
                drawing = models[source].changed(exit=plain.exit)
                fits[key] = _calibrated(study, like.changed(exit=Exit()), name, drawing, home)
            jobs[name] = job.changed(detector=fits[key].apply(job.detector))
            if like == job and source == variant and not job.exit.exits:  # An exit has its own.
                promises[name] = fits[key].promise(jobs[name], [])

    def run(name: str, job: Job, seed: int) -> int:
        logger.info("%s: %s, seed %d", variant, name, seed)
        home = out / RUNS / variant
        alike = (job.sampling.changed(n=1), job.decoder) == (base.sampling, base.decoder)
        # Where probes are recorded, that run is the one that all others follow.
        first = RECORDED if probing.probes else "vanilla"
        alike &= not job.exit.probes or _recording(job, probing) == probing
        vanilla = home / first / str(seed) if study.reuse and name != first and alike else None
        given = job.changed(seed=seed), home / name / str(seed), vanilla
        return run_job(*given, promise=promises.get(name))["generated_tokens"]

    order = sorted(jobs, key=lambda name: not (probing.probes and name == RECORDED))
    costs = [{name: run(name, jobs[name], seed) for name in order} for seed in study.seeds]
    for name, job in derived_jobs(study, jobs, out / RUNS / variant).items():
        for seed in study.seeds:
            run(name, job, seed)
    rivals = order[probing.probes :]
    ratio = max(row[name] / max(row["vanilla"], 1) for row in costs for name in rivals)
    if study.matched and ratio > 1:
        # A tenth to spare, since further samples may come out shorter than the first.
        sampling = base.sampling.changed(n=math.ceil(1.1 * ratio))
        for seed in study.seeds:
            run("samples", jobs["vanilla"].changed(sampling=sampling), seed)


def run_study(study: Study, out: Path) -> dict[str, Any]:
    study = study.changed(job=as_begun(study.job, out))
    base = study.job.changed(seed=study.seeds[0])
    config = base.record(base.items()) | study.model_dump(mode="json", exclude={"job", "reuse"})
    models = variants(base, study.precisions, study.checkpoints)
    config |= {"command": "study", "variants": list(models)}
    arms = {variant: possible_arms(study, job) for variant, job in models.items()}
    first_model = next(iter(models.values()))  # A rescue's arm needs the precision that will run.
    deltas = [job.exit.delta for job in study.fitted_exits(first_model)]
    if deltas or any(map(study.is_calibrated, ("vanilla", *study.arms))):
        items = study.calibration_job(base).items()
        for delta in deltas:
            require_items(len(items), delta)
    with folder.sole_writer(out):
        folder.require_own(out, "study")
        if any(out.rglob("*.parquet")):
            folder.require_same(out, config)
        configs.write_config(out, config)
        for variant in models:
            _run_variant(study, models, variant, arms[variant], out)
        material = gather([str(out)])
        rows = compare_groups(material.arms)
        write_report(material, out, rows=rows, writes_pdfs=True)
        write_comparison(out, rows)
        write_remedies(out, material.remedies)
        summary: dict[str, Any] = {
            "command": "study",
            "runs": rows,
            "models": compare_models(material.arms),
        }
        summary |= {"exits": material.exits, "remedies": material.remedies}
        return write_document(out / configs.SUMMARY, summary)
