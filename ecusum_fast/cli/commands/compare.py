"""Paired statistics of runs against the first."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from pydantic import Field

from ecusum_fast.cli.display import print_comparison, print_table
from ecusum_fast.errors import UsageError
from ecusum_fast.evaluation.analysis.comparison import compare
from ecusum_fast.evaluation.analysis.runs import (
    Arm,
    find_runs,
    group_arms,
    name_arms,
    rename_arms,
    shared_baselines,
)
from ecusum_fast.evaluation.jobs import folder
from ecusum_fast.evaluation.reports.figures import accuracy_figure
from ecusum_fast.evaluation.reports.rendering import save_figure
from ecusum_fast.evaluation.reports.tables import write_comparison
from ecusum_fast.settings.base import Settings
from ecusum_fast.traces.storage import configs
from ecusum_fast.traces.storage.formats import write_document

Entry = str | list[str]


class _Comparison(Settings):
    runs: str | list[Entry] = Field(min_length=1)
    samples: Entry | None
    names: list[str] | None
    by: str | None


def _arms(entry: Entry) -> list[Arm]:
    """The runs of one entry that differ only in their seed are pooled."""
    paths = [entry] if isinstance(entry, str) else entry
    return group_arms(run for path in paths for run in find_runs(path))


def _from_vanilla(arms: list[Arm], entry: Entry) -> list[Arm]:
    """Put a sweep's vanilla run first, whether it is a cell or the run that the cells shared."""
    if isinstance(entry, str):
        cells = [run for arm in arms for run in arm.runs]
        arms = arms + group_arms(shared_baselines(Path(entry).expanduser(), cells))
    return sorted(arms, key=lambda arm: not arm.is_plain)


def result(config: dict[str, Any], out: Path, _overrides: Sequence[str] = ()) -> dict[str, Any]:
    folder.require_own(out, "compare")
    settings = _Comparison.parse(config)
    entries = [settings.runs] if isinstance(settings.runs, str) else settings.runs
    arms = _from_vanilla(_arms(entries[0]), entries[0])
    arms += [arm for entry in entries[1:] for arm in _arms(entry)]
    if len(arms) < 2:
        raise UsageError("`compare` needs at least two runs, as in runs=[A,B]")
    name_arms(arms)
    rename_arms(arms, settings.names)
    pools = _arms(settings.samples) if settings.samples else []
    if len(pools) > 1:
        raise UsageError("samples= must be one run, or one run for each seed")
    name_arms(pools)
    rows = compare(arms, pools[0] if pools else None, settings.by)
    summary = {"command": "compare", "baseline": arms[0].name, "runs": rows}
    document = write_document(out / configs.SUMMARY, summary)
    write_comparison(out, rows)
    if graded := [row for row in rows if row["accuracy"]]:
        save_figure(accuracy_figure(graded), out / "accuracy.pdf")
    return document


def run(config: dict[str, Any], out: Path) -> None:
    print_comparison(rows := result(config, out)["runs"])
    for row in rows:
        if row.get("by"):
            print(f"{row['name']}, by {config['by']}:")
            print_table(row["by"])
