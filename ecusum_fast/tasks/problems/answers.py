"""Cells as text, and a column of them as gold answers."""

import logging
import math
import re
from decimal import Decimal
from typing import Any

from ecusum_fast.errors import UsageError
from ecusum_fast.tasks.grading.extraction import gold_answer
from ecusum_fast.tasks.problems.tables import Table, structured
from ecusum_fast.tasks.reading import limits

logger = logging.getLogger(__name__)

_SPACE = " \u00a0\u202f"
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")  # 1,250 and 1.250
_POINT = re.compile(rf"[-+]?(?:\d*|[1-9]\d{{0,2}}(?:[,{_SPACE}]\d{{3}})+)(?:\.\d+)?")
_COMMA = re.compile(rf"[-+]?(?:\d+|[1-9]\d{{0,2}}(?:[.{_SPACE}]\d{{3}})+)(?:,\d+)?")
_MISSING = re.compile(
    r"(?i:n/a|nan|null|<na>|#n/a|#(?:div/0!|value!|ref!|name\?|num!|null!|spill!|calc!))|-+|#+"
)
_WORD = re.compile(r"(?<![\\\w{])[^\W\d_]{2,}(?![\w}])")
_MONTH = "(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
_WHOLE_DATE = re.compile(r"(?:\d\d?([/.-])\d\d?\1\d{4}|\d{4}-\d\d-\d\d)(?:[ T][\d:]+)?")
_SPOILED = {
    "a date, which a spreadsheet may have made of a fraction": re.compile(
        rf"\d\d?-{_MONTH}(?:-\d+)?|{_MONTH}-\d\d?|\d\d?/\d\d?/\d\d|{_WHOLE_DATE.pattern}"
    ),
    "a negative number as accountants write it": re.compile(
        r"\( ?[$€£] ?[\d,.]+ ?\)|[$€£] ?\([\d,.]+\)|\([\d,]+\.\d\d\)(?<!,\d\.\d\d\))"
        r"|[$€£]?\d[\d,.]*-"
    ),
}
# What JSON makes of \frac, \boxed, \times, \right or \neq if the backslash is not doubled.
_LOST_BACKSLASH = re.compile(
    r"[\b\f][a-z]|\t(?:imes|heta|ext|frac|riangle|an\b|au\b)|\r(?:ight|ho\b|angle)|\n(?:eq\b|abla)"
)
_CODE = re.compile(
    r"^\s*(?:def \w+\(|class \w+[:(]|return\b|import \w|from [\w.]+ import|#include|function\b.*\{"
    r"|(?:for|while|if) .*[:{]$|print\(|public \w|SELECT .* FROM |```)",
    re.MULTILINE,
)


def cell_text(value: Any, column: str, where: str) -> str:
    """Return a scalar as written, without the space around it. An empty cell gives ""."""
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
    commas = [place for place in golds if place in comma and place not in point]
    if not table.semicolons and (not commas or len(point | comma) < len(golds)):
        return "point"  # Among expressions, "3,5" is a list.
    points = [place for place in golds if place in point and place not in comma]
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


def with_decimal_points(table: Table, golds: list[str], decimal: str) -> list[str]:
    """`decimal` is the mark that the golds have: "point", "comma" or "auto"."""
    placed: dict[str, str] = {}
    for index, ((place, _), gold) in enumerate(zip(table.rows, golds, strict=True)):
        placed[f"{place} (row {index + 1})" if place in placed else place] = gold
    if (_detect_mark(placed, table) if decimal == "auto" else decimal) == "point":
        return golds
    return [
        re.sub(f"[.{_SPACE}]", "", gold).replace(",", ".") if _COMMA.fullmatch(gold) else gold
        for gold in golds
    ]


def _gold(cell: Any, column: str, where: str) -> str:
    text = cell_text(cell, column, where)
    # `['42']` is a list of one answer, and `[1, 2]` is an interval. LaTeX keeps its backslashes.
    if isinstance(listed := structured(text), list):
        if len(listed) == 1 and not isinstance(listed[0], list):
            inner = text[1:-1].strip().strip("'\"")
            text = cell_text(listed, column, where) if "\\\\" in text else inner
        elif not listed or any(isinstance(each, str) for each in listed):
            text = cell_text(listed or None, column, where)
    gold = gold_answer(text)
    if isinstance(cell, str) and _LOST_BACKSLASH.search(cell if gold == text else gold):
        raise UsageError(
            f"{where}: '{column}' holds {cell[:40]!r}, in which the backslash of a LaTeX command "
            "has become a control character. In JSON, write each backslash twice."
        )
    if not gold or _MISSING.fullmatch(gold):
        held = f" ({gold})" if gold else ""
        raise UsageError(f"{where}: '{column}' is empty{held}. Give the answer, or remove the row.")
    return gold


def read_golds(table: Table, column: str, decimal: str) -> list[str]:
    """Return each row's gold answer."""
    golds = [_gold(row.get(column), column, f"{table.source}, {at}") for at, row in table.rows]
    return with_decimal_points(table, golds, decimal)


def _is_prose(gold: str) -> bool:
    words = len(_WORD.findall(gold))
    return words > 7 or (words > 2 and gold.endswith(".") and not gold.endswith("m."))


def check_gradable(table: Table, column: str, golds: list[str]) -> None:
    """Refuse answers that no reply could equal: code, worked solutions and spoiled numbers."""
    places = [place for place, _ in table.rows]
    if 2 * sum(_CODE.search(gold) is not None for gold in golds) > len(golds):
        raise UsageError(
            f"{table.source}: the answers in '{column}' are code, which is not run, so they cannot "
            "be graded. Decode the problems with `generate`, and test its replies elsewhere."
        )
    asks_for_dates = len(golds) > 2 and all(map(_WHOLE_DATE.fullmatch, golds))
    for place, gold in zip(places, golds, strict=True) if not asks_for_dates else ():
        if cause := next((cause for cause, form in _SPOILED.items() if form.fullmatch(gold)), None):
            raise UsageError(
                f"{table.source}, {place}: the answer '{gold}' is {cause}. Format the column as "
                "text, and type the answer again."
            )
    prose = [place for place, gold in zip(places, golds, strict=True) if _is_prose(gold)]
    if not prose:
        return
    message = (
        f"{table.source}: {len(prose)} of the {len(golds)} answers in '{column}' are prose with no "
        f"short \\boxed{{}} or #### line, the first at {prose[0]}, so only those words match them"
    )
    if 2 * len(prose) > len(golds):
        raise UsageError(f"{message}. Name a column of short answers with data.answer_column.")
    logger.warning(message)
