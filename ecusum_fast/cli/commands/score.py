"""Score another engine's traces under a model, and store them as a run."""

import logging
from pathlib import Path
from typing import Any

from ecusum_fast.cli.display import print_table
from ecusum_fast.cli.jobs import with_checkpoint_sampling
from ecusum_fast.evaluation.jobs.executors import release_executor
from ecusum_fast.evaluation.jobs.job import Job
from ecusum_fast.policies import Vanilla

logger = logging.getLogger(__name__)


def run(config: dict[str, Any], out: Path) -> None:
    config, traces = with_checkpoint_sampling(config), str(config["traces"])
    del config["traces"]
    if not (budget_known := config["sampling"]["max_new_tokens"] is not None):
        del config["sampling"]["max_new_tokens"]
    job = Job.parse(config | {"command": "score", "policy": Vanilla()})
    release_executor()
    from ecusum_fast.evaluation.jobs.scored import score_job

    summary = score_job(job, traces, out, budget_known)
    keys = "n", "accuracy", "no_answer", "mean_tokens", "truncation_rate", "alarm_rate"
    print_table([{key: summary[key] for key in (*keys, "tokens_per_second")}])
    logger.info("Saved in %s, which `calibrate`, `rescore` and `divergence` take as traces=", out)
