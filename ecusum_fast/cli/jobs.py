"""From a Hydra config to a finished run."""

import logging
from pathlib import Path
from typing import Any

from ecusum_fast.errors import UsageError
from ecusum_fast.evaluation.job import Job
from ecusum_fast.evaluation.run import run_job

logger = logging.getLogger(__name__)


def run_from_config(command: str, config: dict[str, Any], out: Path) -> dict[str, Any]:
    summary = run_job(Job.parse({**config, "command": command}), out)
    if summary["errors"] == summary["n"]:
        raise UsageError(f"every sequence failed, for the reasons above. The traces are in {out}.")
    logger.info("Saved in %s", out)
    return summary
