"""Grade stored runs again. Each is copied, so that what was stored stays as it was."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ecusum_fast.analysis.runs import Run
from ecusum_fast.errors import UsageError
from ecusum_fast.evaluation import folder
from ecusum_fast.evaluation.summary import summarise
from ecusum_fast.grading.grader import Extraction, Grader, graded_text, judge
from ecusum_fast.storage.files import write_text
from ecusum_fast.storage.formats import write_document
from ecusum_fast.traces.store import TraceStore
from ecusum_fast.traces.trace import CUT_SHORT

CHANGES = "changes.json"


def _grader(run: Run) -> Grader:
    """A summary of format version 1 does not name it."""
    data = run.config["data"]
    return run.summary.get("grader", "choice" if data["name"] == "gpqa" else data["grader"])


def _check(run: Run, home: Path) -> None:
    if run.summary["accuracy"] is None:
        raise UsageError(f"'{run.path}' has no gold answers: only an `eval` run can be regraded")
    if home.resolve().is_relative_to(run.path.resolve()):
        raise UsageError(f"out= lies in the run '{run.path}' itself. Choose another folder.")
    if (home / folder.CONFIG).exists() or (home / folder.SUMMARY).exists():
        config = folder.read_config(home) if (home / folder.CONFIG).exists() else {}
        if config.get("regraded") != str(run.path):
            raise UsageError(f"'{home}' holds other output. Choose another out=.")


def _regrade(run: Run, home: Path, grader: Grader, extraction: Extraction) -> dict[str, Any]:
    def grade(row: dict[str, Any]) -> tuple[str | None, bool]:
        unfinished = row["finish_reason"] in CUT_SHORT
        text = graded_text(row["text"], row["reasoning"], row["reply"], extraction)
        answer, correct = judge(text, row["gold"], grader, extraction, unfinished)
        return answer, correct and row["error"] is None

    config, summary = (
        {key: value for key, value in document.items() if key != "format_version"}
        for document in (run.config, run.summary)
    )
    config |= {"data": config["data"] | {"extraction": extraction}, "regraded": str(run.path)}
    with folder.sole_writer(home):
        (home / folder.SUMMARY).unlink(missing_ok=True)  # It marks a run as whole.
        folder.write_config(home, config)
        if (versions := run.path / folder.VERSIONS).exists():
            write_text(home / folder.VERSIONS, versions.read_text(encoding="utf-8"))
        TraceStore(run.path).copy_with_grades(store := TraceStore(home), grade)
        outcomes = store.outcomes()
        summary |= {"grader": grader, "extraction": extraction}
        write_document(home / folder.SUMMARY, summary | summarise(outcomes, store.seconds()))
    changes = [
        {"item_id": new.item_id, "sample": new.sample, "gold": new.gold}
        | {"old_answer": old.answer, "new_answer": new.answer, "correct": new.correct}
        for old, new in zip(run.outcomes, outcomes, strict=True)
        if old.correct != new.correct
    ]
    fixed = sum(bool(change["correct"]) for change in changes)
    return {
        "run": str(run.path),
        "out": str(home),
        "n": len(outcomes),
        "old_accuracy": run.summary["accuracy"],
        "accuracy": sum(bool(outcome.correct) for outcome in outcomes) / len(outcomes),
        "fixed": fixed,
        "broken": len(changes) - fixed,
        "changes": changes,
    }


def regrade(
    runs: Sequence[Run], out: Path, extraction: Extraction, grader: Grader | None = None
) -> list[dict[str, Any]]:
    """One run becomes `out` itself, and several become its numbered folders, as in a sweep."""
    homes = [out] if len(runs) == 1 else [out / str(index) for index in range(len(runs))]
    for run, home in zip(runs, homes, strict=True):
        _check(run, home)
    if len(runs) > 1 and (out / folder.CONFIG).exists():
        raise UsageError(f"'{out}' holds other output. Choose another out=.")
    rows = [
        _regrade(run, home, grader or _grader(run), extraction)
        for run, home in zip(runs, homes, strict=True)
    ]
    write_document(out / CHANGES, {"command": "regrade", "extraction": extraction, "runs": rows})
    return rows
