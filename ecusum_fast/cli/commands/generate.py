"""Decode prompts without grading them."""

from pathlib import Path
from typing import Any

from ecusum_fast.cli.jobs import run_from_config
from ecusum_fast.cli.sweeps import sweep_folder, task_overrides
from ecusum_fast.evaluation.jobs.summary import require_few_errors
from ecusum_fast.evaluation.jobs.voted import winners
from ecusum_fast.traces.store import TraceStore, read_traces
from ecusum_fast.traces.trace import Trace


def _shown(trace: Trace, tags: list[str] | None) -> str:
    """Tags that are special tokens are not in the text, and without them its parts run together."""
    if tags and trace.reasoning and trace.reply and tags[1] not in trace.text:
        return tags[0] + trace.reasoning + tags[1] + trace.reply
    return trace.text


def run(config: dict[str, Any], out: Path) -> None:
    summary = run_from_config("generate", config, out, task_overrides(), sweep_folder())
    for trace in read_traces(out):
        if summary["n"] > 1:
            print(f"--- {trace.item_id}, sample {trace.sample} ({trace.finish_reason}) ---")
        tags = summary.get("reasoning_tags")
        print(_shown(trace, tags) if trace.error is None else f"[error: {trace.error}]")
    for winner in winners(TraceStore(out).outcomes()) if "vote" in summary else ():
        print(f"--- the vote of {winner.item_id}: {winner.answer or 'no answer'} ---")
    require_few_errors(out, summary)
