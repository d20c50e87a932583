"""Cells as text, and the decimal mark of a column of answers."""

import logging
import math
import re
from decimal import Decimal
from typing import Any

from ecusum_fast import limits
from ecusum_fast.data.tables import Table
from ecusum_fast.errors import UsageError
from ecusum_fast.grading.extraction import gold_answer

logger = logging.getLogger(__name__)

_SPACE = " \u00a0\u202f"
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")  # 1,250 and 1.250
_POINT = re.compile(rf"[-+]?(?:\d*|[1-9]\d{{0,2}}(?:[,{_SPACE}]\d{{3}})+)(?:\.\d+)?")
_COMMA = re.compile(rf"[-+]?(?:\d+|[1-9]\d{{0,2}}(?:[.{_SPACE}]\d{{3}})+)(?:,\d+)?")


def cell_text(value: Any, column: str, where: str) -> str:
    """A scalar as it was written, without the space around it. An empty cell gives ""."""
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    if isinstance(value, list) and len(value) == 1:
        return cell_text(value[0], column, where)
    if not isinstance(value, str | int | float | Decimal):
        kind = type(value).__name__
        advice = (
            "Format the column as text and type it again." if hasattr(value, "isoformat") else ""
        )
        raise UsageError(
            f"{where}: '{column}' holds a {kind}, not text or a number. {advice}".strip()
        )
    text = str(value).replace("\r\n", "\n").strip()
    if len(text) > limits.RECORD_CHARACTERS:
        raise UsageError(f"{where}: over the limit of {limits.RECORD_CHARACTERS:,} characters")
    if re.search("[\ud800-\udfff]", text):
        raise UsageError(f"{where}: '{column}' holds half of a surrogate pair, which is not text")
    return text


def _detect_mark(golds: dict[str, str], table: Table) -> str:
    point = {place for place, gold in golds.items() if _POINT.fullmatch(gold)}
    comma = {place for place, gold in golds.items() if _COMMA.fullmatch(gold)}
    commas = [place for place in golds if place in comma - point]
    if not table.semicolons and (not commas or len(point | comma) < len(golds)):
        return "point"  # Among expressions, "3,5" is a list.
    points = [place for place in golds if place in point - comma]
    either = [place for place, gold in golds.items() if _EITHER.fullmatch(gold)]
    if commas and (points or either):
        place, reason = (
            (points or either)[0],
            f"{commas[0]} has a decimal comma ({golds[commas[0]]})",
        )
    elif either and not points:
        place, reason = either[0], "files with semicolons often have decimal commas"
    else:
        if commas:
            logger.warning(
                "%s: reading answers such as %s with a decimal comma",
                table.source,
                golds[commas[0]],
            )
        return "comma" if commas else "point"
    raise UsageError(
        f"{table.source}, {place}: the answer {golds[place]} is ambiguous, since {reason}. "
        "Set data.decimal=comma or data.decimal=point."
    )


def read_golds(table: Table, column: str, decimal: str) -> list[str]:
    """Each row's gold answer. `decimal` is "point", "comma" or "auto"."""
    golds = {}
    for index, (place, row) in enumerate(table.rows):
        where = f"{table.source}, {place}"
        gold = gold_answer(cell_text(row.get(column), column, where))
        if not gold:
            raise UsageError(f"{where}: '{column}' is empty. Give the answer, or remove the row.")
        golds[f"{place} (row {index + 1})" if place in golds else place] = gold
    if (_detect_mark(golds, table) if decimal == "auto" else decimal) == "point":
        return list(golds.values())
    return [
        re.sub(f"[.{_SPACE}]", "", gold).replace(",", ".") if _COMMA.fullmatch(gold) else gold
        for gold in golds.values()
    ]
