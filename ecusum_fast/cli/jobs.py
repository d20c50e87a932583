"""From a Hydra config to a finished run."""

import logging
from pathlib import Path
from typing import Any, NamedTuple

from ecusum_fast.analysis.sweep import write_cells
from ecusum_fast.calibration.automatic import AUTO
from ecusum_fast.calibration.file import Calibration, Origin
from ecusum_fast.cli.sweeps import sweep_folder, varies_control
from ecusum_fast.errors import UsageError, unknown
from ecusum_fast.evaluation import folder
from ecusum_fast.evaluation.held_out import AutoCalibration, ExitCalibration
from ecusum_fast.evaluation.job import Job
from ecusum_fast.evaluation.run import run_job
from ecusum_fast.evaluation.sharing import vanilla_folder
from ecusum_fast.evaluation.summary import METRICS
from ecusum_fast.evaluation.tags import check_tags
from ecusum_fast.models import hub
from ecusum_fast.settings import ModelSettings, Settings
from ecusum_fast.settings.presets import resolve_sampling
from ecusum_fast.study.plan import Study

logger = logging.getLogger(__name__)

_TIMINGS = {"decode_seconds": "minimize", "tokens_per_second": "maximize"}
OBJECTIVES = dict.fromkeys(METRICS, "minimize") | {"accuracy": "maximize"} | _TIMINGS


class _Sharing(Settings):
    reuse: bool


def with_checkpoint_sampling(config: dict[str, Any]) -> dict[str, Any]:
    def read() -> dict[str, Any]:
        return hub.load_generation_config(ModelSettings.parse(config["model"], "model"))

    return config | {"sampling": resolve_sampling(config["sampling"], read)}


def _take_prompts(config: dict[str, Any]) -> None:
    if (file := config.pop("prompts", None)) is not None:
        config["data"]["path"] = file
    has_data = config["data"]["name"] != "file" or config["data"]["path"] is not None
    if (config["prompt"] not in (None, [])) == has_data:
        raise UsageError("`generate` needs exactly one of prompt=TEXT, prompts=FILE and data=NAME")


class Parsed(NamedTuple):
    job: Job
    may_reuse: bool  # take tokens from a vanilla run, which a timed job may not
    automatic: AutoCalibration | None


def parse_job(command: str, config: dict[str, Any], sweep: Path | None) -> Parsed:
    config = with_checkpoint_sampling(config)
    if (objective := config.pop("objective", "accuracy")) not in OBJECTIVES:
        raise unknown("objective", objective, OBJECTIVES)
    if command == "generate":
        _take_prompts(config)
    source, sharing = config.pop("calibration"), _Sharing.take(config)
    automatic = AutoCalibration.parse(config.pop("auto_calibration", {}), "auto_calibration")
    job = Job.parse({**config, "command": command})
    if any("\\n" in string for string in job.sampling.stop):
        logger.warning(
            "sampling.stop holds a backslash and an n. For a line break, put a real one between "
            "the quotes, as bash's $'...' does"
        )
    if source not in (None, AUTO):
        calibration = Calibration(str(source))
        job = calibration.apply_to(job)
        made = job.model.path, job.precision, job.sampling, job.reasoning, job.engine.kv_dtype
        origin = Origin.of(*made)
        calibration.warn_if_elsewhere(job.score, origin, has_entropy=True)
    if sweep:  # All of its cells go by the same rules, those not yet begun too.
        job = folder.as_begun(job, *sweep.glob("[0-9]*"), *sweep.glob(".vanilla/*"))
    may_reuse = sharing.reuse and objective not in _TIMINGS
    if source is None and job.exit.needs_calibration:
        return Parsed(job, may_reuse, ExitCalibration(**dict(automatic)))
    return Parsed(job, may_reuse, automatic if source == AUTO else None)


class Preflight:
    """Finds what would stop a job, short of loading its model. Each data set is read once."""

    def __init__(self) -> None:
        self._read: set[Any] = set()

    def check(self, config: dict[str, Any], sweep: Path) -> None:
        logging.disable(logging.WARNING)  # The job itself will give its warnings.
        try:
            if (command := config.pop("command")) == "serve":
                raise UsageError("`serve` runs one server, so it takes no -m")
            if command == "study":
                job = Study.from_config(with_checkpoint_sampling(config)).job
            else:
                job, _, automatic = parse_job(command, config, sweep)
                if automatic and automatic.otherwise == "refuse":
                    automatic.plan(job)
            if job.executor.address is None:  # A cluster's nodes may have folders of their own.
                hub.locate(job.model)
            if (
                needs := (job.model, job.reasoning.tags, job.reasoning.budget is None)
            ) not in self._read:
                check_tags(job)
                self._read.add(needs)
            if job.data not in self._read:
                job.items()
                self._read.add(job.data)
        finally:
            logging.disable(logging.NOTSET)


def run_from_config(command: str, config: dict[str, Any], out: Path) -> dict[str, Any]:
    sweep = sweep_folder()
    job, may_reuse, automatic = parse_job(command, config, sweep)
    check_tags(job)
    if automatic:
        job = automatic.calibrated(job, out, sweep)
    reuses = sweep and may_reuse and varies_control(sweep)
    summary = run_job(job, out, vanilla_folder(sweep, job) if sweep and reuses else None)
    if sweep:
        write_cells(sweep)
    for name, problem in summary["fallbacks"].items():
        logger.error("%s failed its check, so this run fell back: %s", name, problem)
    if summary["errors"] == summary["n"]:
        raise UsageError(f"every sequence failed, for the reasons above. The traces are in {out}.")
    logger.info("Saved in %s", out)
    return summary
