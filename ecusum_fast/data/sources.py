"""From the `data` settings to a list of problems."""

import logging
import random
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

from pydantic import Field

from ecusum_fast.data import tables
from ecusum_fast.data.answers import cell_text, read_golds
from ecusum_fast.data.columns import ANSWER, ID, QUESTION, Role
from ecusum_fast.data.tables import Table
from ecusum_fast.errors import UsageError
from ecusum_fast.grading.grader import Grader
from ecusum_fast.settings import Settings

logger = logging.getLogger(__name__)

HUB = {  # the repository, the subset and the split
    "gsm8k": ("openai/gsm8k", "main", "test"),
    "math500": ("HuggingFaceH4/MATH-500", None, "test"),
    "aime": ("HuggingFaceH4/aime_2024", None, "train"),
    "gpqa": ("Idavidrein/gpqa", "gpqa_diamond", "train"),
}
_GPQA_CHOICES = "Correct Answer", "Incorrect Answer 1", "Incorrect Answer 2", "Incorrect Answer 3"


class DataSettings(Settings):
    name: Literal["gsm8k", "math500", "aime", "gpqa", "demo", "file"] = "gsm8k"
    path: str | None = None
    subset: str | None = None
    split: str | None = None
    limit: int | None = Field(default=None, ge=1)
    offset: int = Field(default=0, ge=0)
    question_column: str | None = None
    answer_column: str | None = None
    id_column: str | None = None  # "none" numbers the rows instead
    encoding: str | None = None
    sheet: str | None = None
    decimal: Literal["auto", "point", "comma"] = "auto"
    grader: Grader = "math"


@dataclass(frozen=True)
class Item:
    id: str
    question: str
    gold: str | None = None
    grader: Grader = "math"


def _open(settings: DataSettings, question: Role) -> Table:
    repository, subset, split = HUB.get(settings.name, (None, None, "test"))
    subset, split = settings.subset or subset, settings.split or split
    location = settings.path
    if settings.name == "demo":
        location = location or str(Path(__file__).with_name("demo.jsonl"))
    if not location:
        if repository is None:
            raise UsageError("data=file needs data.path: a file, a folder or a hub data set's name")
        return tables.read_hub(repository, subset, split)
    path = Path(location).expanduser()
    if path.is_dir():
        if (path / "state.json").exists() or (path / "dataset_dict.json").exists():
            return tables.read_saved(path, split)
        path = tables.pick_file(path, subset, split)
    elif not path.exists():
        is_name = location.count("/") == 1 and location[0].isalnum() and not path.parent.is_dir()
        if is_name and path.suffix.lower() not in tables.SUFFIXES:
            return tables.read_hub(location, subset, split)
        raise UsageError(f"data.path: there is no file or folder '{location}'")
    return tables.read_file(path, question, settings.encoding, settings.sheet)


def _column(table: Table, name: str) -> list[str]:
    return [cell_text(row.get(name), name, f"{table.source}, {place}") for place, row in table.rows]


def _ids(table: Table, settings: DataSettings) -> list[str]:
    """Named sets go by row number, so that a local copy and the hub's give the same noise."""
    chosen = settings.id_column
    numbered = chosen == "none" or (chosen is None and settings.name != "file")
    column = None if numbered else replace(ID, chosen=chosen).find(table.columns, table.source)
    if column is None:
        return [str(index) for index in range(len(table.rows))]
    ids, seen = _column(table, column), dict[str, str]()
    for item_id, (place, _) in zip(ids, table.rows, strict=True):
        if not item_id or item_id in seen:
            problem = f"'{item_id}' is repeated from {seen[item_id]}" if item_id else "is empty"
            raise UsageError(
                f"{table.source}, {place}: the id {problem}. "
                "Make the ids unique, or number the rows with data.id_column=none."
            )
        seen[item_id] = place
    return ids


def _multiple_choice(table: Table, items: list[Item], seed: int) -> list[Item]:
    """GPQA: shuffle each question's four choices, by the seed and the item's id."""
    names = [replace(ANSWER, chosen=n).require(table.columns, table.source) for n in _GPQA_CHOICES]
    shuffled = []
    for item, *choices in zip(items, *(_column(table, name) for name in names), strict=True):
        noise = random.Random(f"{seed}:{item.id}")  # Only `random()` is stable across Pythons.
        order = sorted(range(4), key=lambda _: noise.random())
        lines = [f"({letter}) {choices[k]}" for letter, k in zip("ABCD", order, strict=True)]
        question = "\n".join(
            [item.question, "", *lines, "", "Answer with the letter of one choice."]
        )
        shuffled.append(Item(item.id, question, "ABCD"[order.index(0)], "choice"))
    return shuffled


def load_items(settings: DataSettings, seed: int, graded: bool = True) -> list[Item]:
    question = replace(QUESTION, chosen=settings.question_column)
    table = _open(settings, question)
    if not table.rows:
        raise UsageError(f"{table.source} holds no rows")
    questions = _column(table, question.require(table.columns, table.source))
    items = [Item(*pair) for pair in zip(_ids(table, settings), questions, strict=True)]
    for item, (place, _) in zip(items, table.rows, strict=True):
        if not item.question:
            logger.warning("%s, %s: the question is empty", table.source, place)
    if settings.name == "gpqa":
        items = _multiple_choice(table, items, seed)
    elif graded:
        column = replace(ANSWER, chosen=settings.answer_column).require(table.columns, table.source)
        known_point = settings.name != "file" and settings.decimal == "auto"
        golds = read_golds(table, column, "point" if known_point else settings.decimal)
        pairs = zip(items, golds, strict=True)
        items = [replace(item, gold=gold, grader=settings.grader) for item, gold in pairs]

    if settings.offset >= len(items):
        raise UsageError(
            f"data.offset={settings.offset} is past the {len(items)} rows of {table.source}"
        )
    items = items[settings.offset :][: settings.limit]
    if settings.limit and len(items) < settings.limit:
        logger.warning("data.limit=%d, but there are only %d items", settings.limit, len(items))
    return items if graded else [replace(item, gold=None) for item in items]
