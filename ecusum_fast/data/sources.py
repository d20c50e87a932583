"""From the `data` settings to a list of problems."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import Literal

from pydantic import Field

from ecusum_fast.data import choices, folders, tables, version1
from ecusum_fast.data.answers import check_for_prose, read_golds
from ecusum_fast.data.choices import AnswerFormat, Options
from ecusum_fast.data.columns import ANSWER, NESTED_ANSWER, QUESTION, Role
from ecusum_fast.data.folders import Part
from ecusum_fast.data.items import (
    REPLY,
    Item,
    column_text,
    read_ids,
    read_questions,
    split_replies,
    without_totals,
)
from ecusum_fast.data.tables import Table
from ecusum_fast.errors import UsageError
from ecusum_fast.grading.grader import Extraction, Grader
from ecusum_fast.settings import Settings

logger = logging.getLogger(__name__)

HUB = {  # the repository, the subset and the split
    "gsm8k": ("openai/gsm8k", "main", "test"),
    "math500": ("HuggingFaceH4/MATH-500", None, "test"),
    "aime": ("HuggingFaceH4/aime_2024", None, "train"),
    "aime25": ("math-ai/aime25", None, "test"),
    "mmlu_pro": ("TIGER-Lab/MMLU-Pro", None, "test"),
    "gpqa": ("Idavidrein/gpqa", "gpqa_diamond", "train"),
}


class DataSettings(Settings):
    name: Literal["gsm8k", "math500", "aime", "aime25", "gpqa", "mmlu_pro", "demo", "file"] = (
        "gsm8k"
    )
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
    extraction: Extraction = "careful"
    choices_column: str | None = None  # "none" passes over such a column
    answer_format: AnswerFormat = "auto"  # how an answer names one of the choices

    @property
    def ids(self) -> str | None:
        """Named sets go by row number, so that a local copy and the hub's give the same noise."""
        return self.id_column or (None if self.name == "file" else "none")

    @property
    def decimal_mark(self) -> str:
        return "point" if self.name != "file" and self.decimal == "auto" else self.decimal

    @property
    def is_given(self) -> bool:
        """`data=file` without a path stands for no data."""
        return self.name != "file" or bool(self.path)


def _open(settings: DataSettings, question: Role, rules: int) -> Table:
    repository, own_subset, own_split = HUB.get(settings.name, (None, None, "test"))
    subset, split = settings.subset or own_subset, settings.split or own_split
    location = settings.path
    if settings.name == "demo":
        location = location or str(Path(__file__).with_name("demo.jsonl"))
    if not location:
        if repository is None:
            raise UsageError("data=file needs data.path: a file, a folder or a hub data set's name")
        return tables.read_hub(repository, subset, split)
    files = [path := Path(location).expanduser()]
    if (path / "state.json").exists() or (path / "dataset_dict.json").exists():
        return tables.read_saved(path, split)
    if not path.exists():
        is_name = location.count("/") == 1 and location[0].isalnum() and not path.parent.is_dir()
        if is_name and path.suffix.lower() not in tables.SUFFIXES:
            return tables.read_hub(location, subset, split)
        raise UsageError(f"data.path: there is no file or folder '{location}'")
    if path.is_dir() and rules == 1:
        files = [version1.pick_file(path, subset, split)]
    elif path.is_dir():
        # Copies of a set that has one split call it "train" or "test", as they please.
        strict = settings.split is not None or settings.name not in ("aime", "aime25", "gpqa")
        files = folders.pick_files(path, Part(subset, True), Part(split, strict), own_subset)
    elif (shard := folders.SHARD.search(path.name)) and int(shard[2]) > 1:
        logger.warning("%s is one of %d shards. Its folder gives them all.", path, int(shard[2]))
    parts = [tables.read_file(file, question, settings.encoding, settings.sheet) for file in files]
    return tables.joined(parts, location)


def _graded(items: list[Item], golds: list[str], grader: Grader) -> list[Item]:
    return [replace(item, gold=g, grader=grader) for item, g in zip(items, golds, strict=True)]


def _with_golds(
    items: list[Item], table: Table, options: list[Options] | None, settings: DataSettings
) -> list[Item]:
    role = replace(ANSWER, chosen=settings.answer_column)
    # Beside choices, a column named A is the first of them.
    columns = [name for name in table.columns if not (options and name in ("A", "a"))]
    replied = REPLY in columns and not role.chosen and not role.candidates(columns)
    column = REPLY if replied else role.require(columns, table.source)
    golds = read_golds(table, column, "point" if options else settings.decimal_mark)
    if options:
        letters = choices.choice_letters(table, column, golds, options, settings.answer_format)
        return _graded(items, letters, "choice")
    if plain := choices.plain_letters(table, golds, required=settings.grader == "choice"):
        return _graded(items, plain, "choice")
    # A column that is set, or named as an answer, is meant as one. `solution` is only a guess.
    meant = replace(role, tiers=role.tiers[:2]).candidates([column])
    check_for_prose(table, column, golds, chosen=bool(meant))
    return _graded(items, golds, settings.grader)


def _read(table: Table, question: Role, settings: DataSettings, graded: bool) -> list[Item]:
    s = settings
    for name in s.question_column, s.answer_column or NESTED_ANSWER, s.id_column, s.choices_column:
        table = table.with_nested(name)
    column = question.require(table.columns, table.source)
    table = split_replies(without_totals(table, column), column)
    items = read_questions(table, column, read_ids(table, s.ids))
    if options := choices.read_choices(table, s.choices_column):
        items = list(map(choices.ask_with, items, options))
    return _with_golds(items, table, options, s) if graded else items


def _read_plainly(table: Table, question: Role, settings: DataSettings, graded: bool) -> list[Item]:
    """Every row as one question in text, which is all that format version 1 did."""
    questions = column_text(table, question.require(table.columns, table.source))
    items = list(map(Item, read_ids(table, settings.ids), questions))
    if not graded:
        return items
    golds = version1.read_golds(table, settings.answer_column, settings.decimal_mark)
    return _graded(items, golds, settings.grader)


def load_items(
    settings: DataSettings, seed: int, graded: bool = True, rules: int = 2
) -> list[Item]:
    """`rules=1` gives the items of a run that was begun in format version 1."""
    question = replace(QUESTION, chosen=settings.question_column)
    table = _open(settings, question, rules)
    if not table.rows:
        raise UsageError(f"{table.source} holds no rows")
    is_gpqa = settings.name == "gpqa"
    # GPQA's golds come with the order of its choices.
    read = _read_plainly if rules == 1 or is_gpqa else _read
    items = read(table, question, settings, graded and not is_gpqa)
    if is_gpqa:
        items = choices.shuffled_gpqa(table, items, seed)

    if settings.offset >= len(items):
        raise UsageError(
            f"data.offset={settings.offset} is past the {len(items)} rows of {table.source}"
        )
    items = items[settings.offset :][: settings.limit]
    if settings.limit and len(items) < settings.limit:
        logger.warning("data.limit=%d, but there are only %d items", settings.limit, len(items))
    return items if graded else [replace(item, gold=None) for item in items]
