"""Grade stored runs again. Each is copied, so that what was stored stays as it was."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from ecusum_fast.errors import UsageError
from ecusum_fast.evaluation.analysis.breakdown import stored_items
from ecusum_fast.evaluation.analysis.runs import GradedBy, Run
from ecusum_fast.evaluation.jobs import folder
from ecusum_fast.evaluation.jobs.grades import Grading
from ecusum_fast.evaluation.jobs.summary import summarise
from ecusum_fast.tasks.grading.grader import Extraction
from ecusum_fast.tasks.grading.own import is_own
from ecusum_fast.traces.storage import configs
from ecusum_fast.traces.storage.files import write_text
from ecusum_fast.traces.storage.formats import FORMAT_VERSION, write_document
from ecusum_fast.traces.store import TraceStore

logger = logging.getLogger(__name__)

CHANGES = "changes.json"


def grade_alike(runs: Sequence[Run]) -> None:
    """Where the runs were graded by different rules, grade them again in memory by one.

    That is this release's careful rule, unless all of them ask for the paper's.
    """
    graded = [run for run in runs if run.graded_by.grader and run.is_graded]
    if len({run.graded_by for run in graded}) < 2:
        return
    if own := [run for run in graded if is_own(run.graded_by.grader)]:
        if len({run.graded_by.grader for run in graded}) < 2:
            return
        raise UsageError(
            f"'{own[0].path}' was graded by {own[0].graded_by.grader}, and another run was not. "
            "`regrade` them with one data.grader first."
        )
    papers = all(run.graded_by.extraction == "paper" for run in graded)
    grader = graded[0].graded_by.grader or "math"
    rules = GradedBy.of(grader, "paper" if papers else "careful", FORMAT_VERSION)
    logger.info(
        "The runs were graded by different rules, so all are graded here with data.grader=%s and "
        "data.extraction=%s. Their files stay as they are.",
        grader,
        rules.extraction,
    )
    for run in (run for run in graded if run.graded_by != rules):
        groups = TraceStore(run.path).grades(Grading(grader, rules.extraction))
        grades = {
            index: columns
            for rows, listed in groups
            for index, columns in zip(rows["index"].to_pylist(), listed, strict=True)
        }
        run.samples = [replace(outcome, **grades[outcome.index]) for outcome in run.samples]
        run.graded_by = rules


def _check(run: Run, home: Path, grader: str | None) -> None:
    if is_own(run.graded_by.grader) and not is_own(grader):
        raise UsageError(
            f"'{run.path}' was graded by {run.graded_by.grader}, which a stored run cannot make us "
            "import. Name the function as data.grader."
        )
    if not run.is_graded:
        raise UsageError(f"'{run.path}' has no gold answers: only an `eval` run can be regraded")
    if home.resolve().is_relative_to(run.path.resolve()):
        raise UsageError(f"out= lies in the run '{run.path}' itself. Choose another folder.")
    if (home / configs.CONFIG).exists() or (home / configs.SUMMARY).exists():
        config = configs.read_config(home) if (home / configs.CONFIG).exists() else {}
        if config.get("regraded") != str(run.path):
            raise UsageError(f"'{home}' holds other output. Choose another out=.")


def _regrade(run: Run, home: Path, grader: str, extraction: Extraction) -> dict[str, Any]:
    grade = Grading(grader, extraction, stored_items(run.path, grader) if is_own(grader) else ())
    config, summary = (
        {key: value for key, value in document.items() if key != "format_version"}
        for document in (run.config, run.summary)
    )
    rules = {"extraction": extraction} | ({"grader": grader} if is_own(grader) else {})
    config |= {"data": config["data"] | rules, "regraded": str(run.path)}
    with folder.sole_writer(home):
        (home / configs.SUMMARY).unlink(missing_ok=True)  # It marks a run as whole.
        configs.write_config(home, config)
        if (versions := run.path / configs.VERSIONS).exists():
            write_text(home / configs.VERSIONS, versions.read_text(encoding="utf-8"))
        TraceStore(run.path).copy_with_grades(store := TraceStore(home), grade)
        outcomes = store.outcomes()
        summary |= {"grader": grader, "extraction": extraction}
        summary |= summarise(outcomes, store.spent()[0], run.vote)
        write_document(home / configs.SUMMARY, summary)
    changes = [
        {"item_id": new.item_id, "sample": new.sample, "gold": new.gold}
        | {"old_answer": old.answer, "new_answer": new.answer, "correct": new.correct}
        for old, new in zip(run.samples, outcomes, strict=True)
        if old.correct != new.correct
    ]
    fixed = sum(bool(change["correct"]) for change in changes)
    return {
        "run": str(run.path),
        "out": str(home),
        "n": len(outcomes),
        "old_accuracy": run.summary.get("vote", run.summary)["accuracy"],
        "accuracy": summary.get("vote", summary)["accuracy"],
        "fixed": fixed,
        "broken": len(changes) - fixed,
        "changes": changes,
    }


def regrade(
    runs: Sequence[Run], out: Path, extraction: Extraction, grader: str | None = None
) -> list[dict[str, Any]]:
    """One run becomes `out` itself, and several become its numbered folders, as in a sweep."""
    homes = [out] if len(runs) == 1 else [out / str(index) for index in range(len(runs))]
    for run, home in zip(runs, homes, strict=True):
        _check(run, home, grader)
    if len(runs) > 1 and (out / configs.CONFIG).exists():
        raise UsageError(f"'{out}' holds other output. Choose another out=.")
    rows = [
        _regrade(run, home, grader or run.graded_by.grader or "math", extraction)
        for run, home in zip(runs, homes, strict=True)
    ]
    write_document(out / CHANGES, {"command": "regrade", "extraction": extraction, "runs": rows})
    return rows
