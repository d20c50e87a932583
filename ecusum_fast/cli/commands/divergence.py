"""KL divergence between two models, precisions or caches along a run's traces."""

import logging
from pathlib import Path
from typing import Any

from ecusum_fast.cli.display import print_table, with_ranges
from ecusum_fast.evaluation.analysis.labels import describe_side, show
from ecusum_fast.evaluation.divergence.settings import DivergenceSettings
from ecusum_fast.evaluation.divergence.store import NAME
from ecusum_fast.evaluation.jobs.executors import release_executor

logger = logging.getLogger(__name__)


def run(config: dict[str, Any], out: Path) -> float:
    settings = DivergenceSettings.parse(config)
    release_executor()
    from ecusum_fast.evaluation.divergence.run import Divergence

    result = Divergence(settings).run(out)
    print(f"Original: {describe_side(result['original'])}")
    print(f"Given: {describe_side(result['given'])}")
    keys = "items", "tokens", "kl", "same_top"
    whole = {"name": "all"} | with_ranges({key: result[key] for key in keys}, result["intervals"])
    groups = (row for name in ("by_outcome", "by_alarm", "by_position") for row in result[name])
    print_table([{key: row[key] for key in whole} for row in (whole, *groups)])
    if result["hesitation"]:
        print("Hesitation words, as often as each model expects them in 1,000 tokens:")
        print_table(result["hesitation"])
    if change := result["kl_change_at_alarm"]:
        print(f"At the first alarm, an item's KL changes by {show('kl', change)}.")
    print("Brackets hold 95% intervals over items.")
    logger.info("Saved in %s", out / NAME)
    return result["kl"]
