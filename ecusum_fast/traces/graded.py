"""Read how another engine's outputs were graded. A row needs far less than a trace does."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

from ecusum_fast.errors import UsageError
from ecusum_fast.tasks.grading.extraction import gold_answer
from ecusum_fast.tasks.grading.final import read_own
from ecusum_fast.tasks.grading.grader import grade
from ecusum_fast.tasks.problems.columns import Role
from ecusum_fast.tasks.problems.folders import DELIMITED
from ecusum_fast.tasks.problems.tables import read_file
from ecusum_fast.tasks.reasoning.tags import THINK
from ecusum_fast.traces.foreign import (
    ITEM_KEYS,
    Placed,
    Row,
    normal_keys,
    read_rows,
    with_own_names,
)
from ecusum_fast.traces.importing import read_answer, read_flag, whole_text

_TABLES = *DELIMITED, ".xlsx", ".parquet"
_GROUPED = re.compile(r"[1-9]\d{0,2}([.,\s]\d{3})+")


@dataclass(frozen=True)
class Graded:
    """None means that the row does not tell."""

    item_id: str
    correct: bool | None
    answer: str | None
    has_answer: bool | None
    tokens: float | None
    words: float | None
    truncated: bool
    text: str | None
    row: Row


@lru_cache(65_536)
def _is_right(answer: str | None, gold: str) -> bool:
    return answer is not None and grade(f"\\boxed{{{answer}}}", gold)


def _length(row: Row, key: str) -> float | None:
    if row.get(key) is None:
        return None
    if isinstance(row[key], str) and _GROUPED.fullmatch(row[key].strip()):
        raise UsageError(
            f"'{key}' is {row[key]!r}, which may be in thousands. Save counts with no separator."
        )
    try:
        if not isinstance(row[key], bool) and 0 <= (value := float(row[key])) < math.inf:
            return value
    except (TypeError, ValueError, OverflowError):
        pass
    raise UsageError(f"'{key}' must be a count, not {str(row[key])[:40]!r}")


def _graded(row: Row) -> Graded:
    if (item_id := read_answer(row, "itemid")) is None:
        found = ", ".join(key for key, value in row.items() if value is not None)
        raise UsageError(f"no item_id. Keys found: {found}.")
    flags = {
        k: read_flag(row, k) for k in ("correct", "truncated", "boxed") if row.get(k) is not None
    }
    text, answer, truncated = (
        whole_text(row, THINK),
        read_answer(row, "answer"),
        flags.get("truncated", False),
    )
    if "answer" not in row and text is not None:
        answer = read_own(text, truncated, ()).answer
    tells_answer = "answer" in row or text is not None
    correct = flags.get("correct")
    if correct is None and tells_answer and (gold := read_answer(row, "gold")):
        gold = gold_answer(gold)
        correct = (
            _is_right(answer, gold) if text is None else grade(text, gold, truncated=truncated)
        )
    tokens, words = _length(row, "tokens"), _length(row, "words")
    if tokens is None and isinstance(row.get("tokenids"), list):
        tokens = len(row["tokenids"])
    if words is None and text is not None:
        words = len(text.split())
    has_answer = answer is not None if tells_answer else flags.get("boxed")
    return Graded(item_id, correct, answer, has_answer, tokens, words, truncated, text, row)


def _table_rows(path: Path) -> Iterator[Placed]:
    try:
        table = read_file(path, Role("item_id", (" ".join(ITEM_KEYS),)), None, None)
    except UsageError as error:  # No setting names this column, as one does in a problem file.
        raise UsageError(str(error).partition(" Name the right one")[0]) from None
    for place, cells in table.rows:
        values: dict[str, Any] = {name: cells.get(name) for name in table.columns}
        try:
            row = normal_keys({k: None if v == "" else v for k, v in values.items()})
            yield f"{path}, {place}", with_own_names(row)
        except UsageError as error:
            raise UsageError(f"{path}, {place}: {error}") from None


def read_graded(path: Path, needs: str) -> dict[str, list[Graded]]:
    """Return each item's samples, in the file's order. Every row must tell the field `needs`."""
    is_table = any(suffix.lower() in _TABLES for suffix in path.suffixes[-2:])
    items: dict[str, list[Graded]] = {}
    for where, row in _table_rows(path) if is_table else read_rows(path):
        try:
            sample = _graded(row)
            if needs == "correct" and sample.correct is None:
                raise UsageError("no 'correct', and no 'gold' beside an answer or a text")
            if needs == "answer" and "answer" not in row and sample.text is None:
                raise UsageError("no 'answer', and no text. An answer that is missing is null.")
        except UsageError as error:
            raise UsageError(f"{where}: {error}") from None
        items.setdefault(sample.item_id, []).append(sample)
    if not items:
        raise UsageError(f"{path} holds no rows")
    return items
