"""Paired statistics of runs against the first."""

from pathlib import Path
from typing import Any

from pydantic import Field

from ecusum_fast.analysis.comparison import compare
from ecusum_fast.analysis.runs import Arm, find_runs, group_arms, name_arms
from ecusum_fast.cli.display import print_comparison
from ecusum_fast.errors import UsageError
from ecusum_fast.evaluation import folder
from ecusum_fast.settings import Settings
from ecusum_fast.storage.formats import write_document

Entry = str | list[str]


class _Comparison(Settings):
    runs: str | list[Entry] = Field(min_length=1)
    samples: Entry | None


def _arms(entry: Entry) -> list[Arm]:
    """The runs of one entry that differ only in their seed are pooled."""
    paths = [entry] if isinstance(entry, str) else entry
    return group_arms(run for path in paths for run in find_runs(path))


def run(config: dict[str, Any], out: Path) -> None:
    folder.require_own(out, "compare")
    settings = _Comparison.parse(config)
    entries = [settings.runs] if isinstance(settings.runs, str) else settings.runs
    arms = [arm for entry in entries for arm in _arms(entry)]
    if len(arms) < 2:
        raise UsageError("`compare` needs at least two runs, as in runs=[A,B]")
    name_arms(arms)
    pools = _arms(settings.samples) if settings.samples else []
    if len(pools) > 1:
        raise UsageError("samples= must be one run, or one run for each seed")
    name_arms(pools)
    rows = compare(arms, pools[0] if pools else None)
    write_document(
        out / folder.SUMMARY, {"command": "compare", "baseline": arms[0].name, "runs": rows}
    )
    print_comparison(rows)
