"""Find the sides of an audit in finished runs and in other engines' outputs."""

import logging
from pathlib import Path

from ecusum_fast.errors import UsageError
from ecusum_fast.evaluation.analysis.breakdown import groups_by, stored_items
from ecusum_fast.evaluation.analysis.regrading import grade_alike
from ecusum_fast.evaluation.analysis.runs import Run, checked_names, find_runs, group_arms
from ecusum_fast.evaluation.audit.settings import AuditSettings
from ecusum_fast.evaluation.audit.sides import Side

logger = logging.getLogger(__name__)


def _runs_in(path: Path) -> list[Run]:
    """A folder may hold one run, or one for each of several seeds."""
    if not path.exists():
        raise UsageError(f"runs: there is no file or folder '{path}'")
    runs = find_runs(path) if path.is_dir() else []
    if len(group_arms(runs)) > 1:
        raise UsageError(f"'{path}' holds runs with different settings. Name each one's folder.")
    if not all(run.is_graded for run in runs):
        raise UsageError(f"'{path}' is ungraded: an audit needs `eval` runs")
    return runs


def _default_names(paths: list[Path]) -> list[str]:
    """Take as little of the paths as tells them apart."""
    stems = [path.name if path.is_dir() else path.name.split(".json")[0] for path in paths]
    for names in stems, list(map(str, paths)):
        if all(names) and len(set(names)) == len(names):
            return names
    return [f"{path} ({number})" for number, path in enumerate(paths, 1)]


def _require_same_problems(reference: Side, side: Side) -> None:
    for item, asked in side.questions.items():
        if reference.questions.get(item, asked) != asked:
            raise UsageError(
                f"item {item} is another problem in {side.name} than in {reference.name}, so "
                "their ids do not match. Decode both from one file, or give the files an id column."
            )


def stored_sides(settings: AuditSettings) -> list[Side]:
    """The runs or files of one entry are pooled, as samples of the same items."""
    entries = [[entry] if isinstance(entry, str) else entry for entry in settings.runs or ()]
    if not all(entries):
        raise UsageError("runs: one of its lists is empty")
    paths = [[Path(name).expanduser() for name in entry] for entry in entries]
    names = checked_names(settings.names, _default_names([each[0] for each in paths]))
    runs = {path: _runs_in(path) for entry in paths for path in entry}
    grade_alike([run for found in runs.values() for run in found])
    sides = list(map(Side, names))
    for side, entry in zip(sides, paths, strict=True):
        for path in entry:
            if not runs[path]:
                side.add_file(path)
            for run in runs[path]:
                side.add_run(run.path, run.samples)
    reference = sides[0]
    for side in sides[1:]:
        _require_same_problems(reference, side)
    return sides


def overlap_note(reference: Side, side: Side) -> str | None:
    """Say so if the two have not the same items."""
    if reference.items.keys() == side.items.keys():
        return None
    return (
        f"{side.name} has {len(side.items):,} graded items and {reference.name} has "
        f"{len(reference.items):,}, so they are compared on the "
        f"{len(side.items.keys() & reference.items.keys()):,} that they share."
    )


def stored_groups(column: str, reference: Side) -> dict[str, str]:
    """Return each item's group, from the reference's file or from its run's problems."""
    rows = {item.id: item.row for run in reference.runs for item in stored_items(run)}
    return groups_by(column, reference.rows | rows)
