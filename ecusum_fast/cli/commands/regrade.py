"""Grade stored runs again, without a model."""

from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, Field

from ecusum_fast.cli.display import print_table
from ecusum_fast.evaluation.analysis.regrading import CHANGES, regrade
from ecusum_fast.evaluation.analysis.runs import find_runs
from ecusum_fast.settings.base import Settings
from ecusum_fast.tasks.grading.grader import Extraction
from ecusum_fast.tasks.grading.own import checked_name

_LISTED = 50


class _Rules(Settings):
    extraction: Extraction
    grader: Annotated[str, AfterValidator(checked_name)] | None


class _Regrading(Settings):
    runs: str | list[str] = Field(min_length=1)
    data: _Rules


def _short(value: Any) -> Any:
    return " ".join(value.split())[:40] if isinstance(value, str) else value


def run(config: dict[str, Any], out: Path) -> None:
    del config["extraction"]  # It is data.extraction's short name.
    settings = _Regrading.parse(config)
    paths = [settings.runs] if isinstance(settings.runs, str) else settings.runs
    runs = [run for path in paths for run in find_runs(path)]
    rows = regrade(runs, out, settings.data.extraction, settings.data.grader)
    changes = [
        {"run": row["run"]} | {key: _short(value) for key, value in change.items()}
        for row in rows
        for change in row.pop("changes")
    ]
    if changes:
        print_table(changes[:_LISTED])
    print_table(rows)
    print(f"{len(changes)} grades changed. {out / CHANGES} lists them all.")
