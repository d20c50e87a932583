"""How format version 1 chose files and golds. Only a run that was begun then reads them so."""

from dataclasses import replace

from ecusum_fast.data.answers import with_decimal_points
from ecusum_fast.data.columns import ANSWER, Role
from ecusum_fast.data.folders import pick_file
from ecusum_fast.data.items import column_text
from ecusum_fast.data.tables import Table
from ecusum_fast.grading.extraction import last_box

__all__ = ["pick_file", "read_golds"]

_ANSWER: Role = replace(ANSWER, tiers=(ANSWER.tiers[0], ANSWER.tiers[2]))


def read_golds(table: Table, chosen: str | None, decimal: str) -> list[str]:
    column = replace(_ANSWER, chosen=chosen).require(table.columns, table.source)
    golds = [
        text.rpartition("####")[2].strip() if "####" in text else last_box(text) or text
        for text in column_text(table, column)
    ]
    return with_decimal_points(table, golds, decimal)
