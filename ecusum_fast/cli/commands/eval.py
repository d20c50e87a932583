"""Decode a data set and grade it."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ecusum_fast.cli.display import print_at_k, print_bounds, print_table
from ecusum_fast.cli.jobs import run_from_config
from ecusum_fast.cli.sweeps import sweep_folder, task_overrides
from ecusum_fast.cli.votes import print_votes
from ecusum_fast.evaluation.analysis.labels import headline
from ecusum_fast.evaluation.jobs.summary import require_few_errors


def _estimates(summary: dict[str, Any], name: str) -> dict[str, Any]:
    intervals = summary["intervals"].get(name, {})
    return {k: {"value": value, **intervals[k]} for k, value in summary.get(name, {}).items()}


def result(config: dict[str, Any], out: Path, overrides: Sequence[str]) -> dict[str, Any]:
    summary = run_from_config("eval", config, out, overrides, None)
    require_few_errors(out, summary)
    return summary


def run(config: dict[str, Any], out: Path) -> float:
    """Return the `objective` figure, which a sweeper such as Optuna optimises."""
    summary = run_from_config("eval", config, out, task_overrides(), sweep_folder())
    objective = (summary | summary.get("vote", {}))[config["objective"]]
    timing = "decode_seconds", "tokens_per_second", "wall_seconds"
    keys = "policy", "precision", "n", *headline([summary]), *timing
    if summary["reused_tokens"] == summary["generated_tokens"]:
        summary |= {"decode_seconds": None, "tokens_per_second": None}  # It decoded nothing.
    print_table([{key: summary[key] for key in keys}])
    sampled = {name: _estimates(summary, name) for name in ("pass_at_k", "maj_at_k")}
    print_at_k([{"name": summary["policy"], **sampled}])
    if "vote" in summary:
        print("The votes, for an item. They bias the accuracy of a sample, so that is left out.")
        print_votes(summary["vote"])
    if summary["timing_reuses_work"]:
        print(
            f"The timing leaves out {summary['reused_tokens']:,} tokens reused from a vanilla run."
        )
    if summary["stopped"]:
        print(
            f"The policy ended {summary['stopped']} sequences, at an alarm or because their reply "
            "looped. They do not count as truncated."
        )
    if summary["no_reply"]:
        print(f"{summary['no_reply']} sequences reasoned, and gave no reply.")
    if summary["errors"] or summary["grading_timeouts"]:
        print("Sequences that ended in an error, or were not graded in time, are in no accuracy.")
    print_bounds(summary["calibration"])
    require_few_errors(out, summary)
    return objective
