"""Decode prompts without grading them."""

from pathlib import Path
from typing import Any

from ecusum_fast.cli.jobs import run_from_config
from ecusum_fast.traces.store import read_traces


def run(config: dict[str, Any], out: Path) -> None:
    summary = run_from_config("generate", config, out)
    for trace in read_traces(out):
        if summary["n"] > 1:
            print(f"--- {trace.item_id}, sample {trace.sample} ({trace.finish_reason}) ---")
        print(trace.text if trace.error is None else f"[error: {trace.error}]")
