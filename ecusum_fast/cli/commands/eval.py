"""Decode a data set and grade it."""

from pathlib import Path
from typing import Any

from ecusum_fast.cli.display import print_table
from ecusum_fast.cli.jobs import run_from_config
from ecusum_fast.errors import unknown
from ecusum_fast.evaluation.summary import METRICS
from ecusum_fast.labels import HEADLINE

_OBJECTIVES = (*METRICS, "decode_seconds", "tokens_per_second")


def run(config: dict[str, Any], out: Path) -> float:
    """Return the `objective` figure, which a sweeper such as Optuna optimises."""
    if (objective := config.pop("objective")) not in _OBJECTIVES:
        raise unknown("objective", objective, _OBJECTIVES)
    summary = run_from_config("eval", config, out)
    result = summary[objective]
    timing = "decode_seconds", "tokens_per_second", "wall_seconds"
    keys = "policy", "precision", "n", *HEADLINE, *timing
    if summary["reused_tokens"] == summary["generated_tokens"]:
        summary |= {"decode_seconds": None, "tokens_per_second": None}  # It decoded nothing.
    print_table([{key: summary[key] for key in keys}])
    if summary["timing_reuses_work"]:
        print(
            f"The timing leaves out {summary['reused_tokens']:,} tokens reused from a vanilla run."
        )
    if summary["errors"]:
        print(f"{summary['errors']} sequences ended in an error, and count as wrong.")
    return result
