"""From a Hydra config to a finished run."""

import logging
from pathlib import Path
from typing import Any

from ecusum_fast.analysis.calibration_file import Calibration
from ecusum_fast.analysis.corpus import Origin
from ecusum_fast.analysis.sweep import vanilla_folder, write_cells
from ecusum_fast.cli.sweeps import sweep_folder, varies_control
from ecusum_fast.errors import UsageError
from ecusum_fast.evaluation.job import Job
from ecusum_fast.evaluation.run import run_job
from ecusum_fast.settings import Settings

logger = logging.getLogger(__name__)


class _Sharing(Settings):
    reuse: bool


def run_from_config(command: str, config: dict[str, Any], out: Path) -> dict[str, Any]:
    source, sharing = config.pop("calibration"), _Sharing.take(config)
    job = Job.parse({**config, "command": command})
    if source is not None:
        calibration = Calibration(str(source))
        job = job.changed(detector=calibration.apply(job.detector))
        sampling = job.sampling.model_dump(include=set(Origin.model_fields))
        precision = None if job.precision == "auto" else job.precision
        origin = Origin(model=job.model.path, precision=precision, **sampling)
        calibration.warn_if_elsewhere(job.score, origin, has_entropy=True)
    sweep = sweep_folder()
    reuses = sweep and sharing.reuse and varies_control(sweep)
    summary = run_job(job, out, vanilla_folder(sweep, job) if sweep and reuses else None)
    if sweep:
        write_cells(sweep)
    for name, problem in summary["fallbacks"].items():
        logger.error("%s failed its check, so this run fell back: %s", name, problem)
    if summary["errors"] == summary["n"]:
        raise UsageError(f"every sequence failed, for the reasons above. The traces are in {out}.")
    logger.info("Saved in %s", out)
    return summary
