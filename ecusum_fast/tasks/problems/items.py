"""A problem, and the parts of a table's rows that make one."""

import logging
import re
from dataclasses import dataclass, field, replace
from typing import Any

from ecusum_fast.errors import UsageError
from ecusum_fast.tasks.problems.answers import cell_text
from ecusum_fast.tasks.problems.columns import CONTEXT, ID
from ecusum_fast.tasks.problems.tables import Table, structured
from ecusum_fast.tasks.reading.messages import Messages, is_messages, messages_text, read_messages

logger = logging.getLogger(__name__)

REPLY = "the assistant's reply"  # the column that `split_replies` adds
_TOTAL = re.compile(r"(?:(?:grand |sub ?)?totals?|sum|average|mean)\W*", re.IGNORECASE)


@dataclass(frozen=True)
class Item:
    id: str
    question: str
    gold: str | None = None
    grader: str = "math"  # a `Grader`, or the name of the user's own function
    messages: Messages | None = None  # the prompt, if it is a chat; `question` is then its text
    row: dict[str, Any] = field(default_factory=dict, compare=False)  # as its file has it

    @classmethod
    def asking(cls, item_id: str, prompt: Any, where: str = "the prompt") -> "Item":
        """`prompt` is text, or a list of messages."""
        if isinstance(prompt, str):
            return cls(item_id, prompt)
        messages = read_messages(prompt, where)
        return cls(item_id, messages_text(messages), messages=messages)


def column_text(table: Table, name: str) -> list[str]:
    return [cell_text(row.get(name), name, f"{table.source}, {place}") for place, row in table.rows]


def read_ids(table: Table, chosen: str | None) -> list[str]:
    """`chosen` is a column, "none" to number the rows, or None for a column of a usual name."""
    role = replace(ID, chosen=chosen)
    if chosen == "none" or (column := role.find(table.columns, table.source)) is None:
        return [str(index) for index in range(len(table.rows))]
    ids, seen = column_text(table, column), dict[str, str]()
    for item_id, (place, _) in zip(ids, table.rows, strict=True):
        if not item_id or item_id in seen:
            problem = f"'{item_id}' is repeated from {seen[item_id]}" if item_id else "is empty"
            raise UsageError(
                f"{table.source}, {place}: the id {problem}. "
                "Make the ids unique, or number the rows with data.id_column=none."
            )
        seen[item_id] = place
    return ids


def read_questions(table: Table, column: str, ids: list[str]) -> list[Item]:
    items = []
    for item_id, (place, row) in zip(ids, table.rows, strict=True):
        where, value = f"{table.source}, {place}", structured(row.get(column))
        prompt = value if is_messages(value) else cell_text(row.get(column), column, where)
        items.append(Item.asking(item_id, prompt, where))
        if not items[-1].question:
            logger.warning("%s: the question is empty", where)
    return items


def context_columns(table: Table, question: str, chosen: str | None) -> list[str]:
    """Return the columns that hold a story or an instruction which the question goes with."""
    if chosen:
        role = replace(CONTEXT, chosen=chosen)
        return [] if chosen == "none" else [role.require(table.columns, table.source)]
    return [column for column in CONTEXT.candidates(table.columns) if column != question]


def with_context(table: Table, column: str, contexts: list[str]) -> Table:
    """Put those columns' text before each question that lacks it. A chat stays as it is."""
    rows = []
    for place, row in table.rows:
        if contexts and not is_messages(structured(row.get(column))):
            where = f"{table.source}, {place}"
            question = cell_text(row.get(column), column, where)
            try:
                parts = [cell_text(row.get(name), name, where) for name in contexts]
            except UsageError as error:
                raise UsageError(f"{error} To skip it, set data.context_column=none.") from None
            parts = [part for part in parts if part not in question]
            row = row | {column: "\n\n".join([*parts, question]).strip()}
        rows.append((place, row))
    return replace(table, rows=rows)


def split_replies(table: Table, column: str) -> Table:
    """A chat that ends with the assistant's turn holds its own answer, which no prompt may show."""
    rows = []
    for place, row in table.rows:
        if is_messages(chat := structured(row.get(column))):
            *prompt, last = read_messages(chat, f"{table.source}, {place}")
            if prompt and last["role"] == "assistant":
                row = row | {column: prompt, REPLY: last["content"]}
        rows.append((place, row))
    if count := sum(REPLY in row for _, row in rows):
        logger.warning("%s: leaving the assistant's last turn out of %d chats", table.source, count)
    return replace(table, rows=rows)


def without_totals(table: Table, question: str) -> Table:
    """A last row is one of totals if it is labelled so, or has a number and no question."""
    place, row = table.rows[-1]
    cells = [str(cell).strip() for cell in row.values() if cell is not None and str(cell).strip()]
    asked = str(row.get(question) or "").strip()
    counts = any(re.fullmatch(r"[-+]?\d[\d., ]*", cell) for cell in cells)
    labelled = any(map(_TOTAL.fullmatch, cells))
    if len(table.rows) > 1 and (_TOTAL.fullmatch(asked) if asked else counts or labelled):
        logger.warning("%s, %s: leaving out what looks like a row of totals", table.source, place)
        return replace(table, rows=table.rows[:-1])
    return table
