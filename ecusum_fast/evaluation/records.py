"""What a run says of itself: each start's versions and hardware, and at its end the summary."""

from pathlib import Path
from typing import Any

from ecusum_fast.errors import UsageError
from ecusum_fast.evaluation import folder
from ecusum_fast.evaluation.job import Job
from ecusum_fast.evaluation.summary import summarise
from ecusum_fast.storage.formats import read_document, write_document
from ecusum_fast.storage.versions import package_versions
from ecusum_fast.traces.schema import Outcome
from ecusum_fast.traces.store import TraceStore


def note_runtime(out: Path, runtime: dict[str, Any], resuming: bool) -> None:
    """Add this start's versions and hardware to those of the earlier ones."""
    path = out / folder.VERSIONS
    starts = read_document(path)["starts"] if resuming and path.exists() else []
    if starts and (before := starts[0]["runtime"]["precision"]) != runtime["precision"]:
        raise UsageError(
            f"'{out}' was begun in {before}, and precision=auto means {runtime['precision']} here. "
            "Resume it on the same kind of device, or choose another out=."
        )
    if starts and starts[0]["runtime"].get("adapter") != runtime["adapter"]:
        raise UsageError(
            f"'{out}' was begun with the adapter {starts[0]['runtime'].get('adapter')}, and "
            f"would go on with {runtime['adapter']}. Choose another out=."
        )
    write_document(
        path, {"starts": [*starts, {"versions": package_versions(), "runtime": runtime}]}
    )


def write_summary(job: Job, out: Path, outcomes: list[Outcome], **more: Any) -> dict[str, Any]:
    starts = read_document(out / folder.VERSIONS)["starts"]
    seconds, wall_seconds, counts = TraceStore(out).spent()
    summary = {
        "command": job.command,
        "model": job.model.path,
        "data": job.data.name,
        "policy": job.policy.name,
        "detector": job.detector.name,
        "seed": job.seed,
        **more,
        "extraction": job.data.extraction,
        **summarise(outcomes, seconds),
        "wall_seconds": wall_seconds,
        **counts,
        **starts[-1]["runtime"],
        "fallbacks": {k: v for start in starts for k, v in start["runtime"]["fallbacks"].items()},
    }
    return write_document(out / folder.SUMMARY, summary)
