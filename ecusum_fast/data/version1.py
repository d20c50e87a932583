"""How format version 1 chose files and golds. Only a run that was begun then reads them so."""

from dataclasses import replace
from pathlib import Path

from ecusum_fast.data.answers import with_decimal_points
from ecusum_fast.data.columns import ANSWER, Role
from ecusum_fast.data.folders import data_files
from ecusum_fast.data.items import column_text
from ecusum_fast.data.tables import Table
from ecusum_fast.errors import UsageError
from ecusum_fast.grading.extraction import last_box

_ANSWER: Role = replace(ANSWER, tiers=(ANSWER.tiers[0], ANSWER.tiers[2]))


def pick_file(folder: Path, subset: str | None, split: str) -> Path:
    """The one data file of a folder, or the one named after the subset and the split."""
    found = data_files(folder)
    for word in filter(None, (subset, split)):
        found = [name for name in found if word in name] or found
    if len(found) != 1:
        names = ", ".join(found[:10]) or "none"
        raise UsageError(f"data.path: name one data file in '{folder}'. Found: {names}.")
    return folder / found[0]


def read_golds(table: Table, chosen: str | None, decimal: str) -> list[str]:
    column = replace(_ANSWER, chosen=chosen).require(table.columns, table.source)
    golds = [
        text.rpartition("####")[2].strip() if "####" in text else last_box(text) or text
        for text in column_text(table, column)
    ]
    return with_decimal_points(table, golds, decimal)
