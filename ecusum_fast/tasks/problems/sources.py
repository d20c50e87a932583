"""From the `data` settings to a list of items."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, Field

from ecusum_fast.errors import UsageError
from ecusum_fast.settings.base import Settings
from ecusum_fast.tasks.grading.grader import Extraction
from ecusum_fast.tasks.grading.own import checked_name, is_own
from ecusum_fast.tasks.problems import choices, folders, tables
from ecusum_fast.tasks.problems.answers import check_gradable, read_golds
from ecusum_fast.tasks.problems.choices import AnswerFormat, Options
from ecusum_fast.tasks.problems.columns import ANSWER, ID, NESTED_ANSWER, QUESTION, Role
from ecusum_fast.tasks.problems.folders import Part
from ecusum_fast.tasks.problems.items import (
    REPLY,
    Item,
    column_text,
    context_columns,
    read_ids,
    read_questions,
    split_replies,
    with_context,
    without_totals,
)
from ecusum_fast.tasks.problems.tables import Table
from ecusum_fast.tasks.reading.json_records import with_numbers

logger = logging.getLogger(__name__)

_KEPT_SOURCES = 8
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
    grader: Annotated[str, AfterValidator(checked_name)] = "math"
    extraction: Extraction = "careful"
    choices_column: str | None = None  # "none" passes over such a column
    context_column: str | None = None  # a story that goes before the question; "none" for none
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


def _open(settings: DataSettings, question: Role) -> Table:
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
        if is_name and path.suffix.lower() not in folders.SUFFIXES:
            return tables.read_hub(location, subset, split)
        raise UsageError(f"data.path: there is no file or folder '{location}'")
    if path.is_dir():
        # Copies of a set that has one split call it "train" or "test", as they please.
        strict = settings.split is not None or settings.name not in ("aime", "aime25", "gpqa")
        files = folders.pick_files(path, Part(subset, True), Part(split, strict), own_subset)
    elif (shard := folders.SHARD.search(path.name)) and int(shard[2]) > 1:
        logger.warning("%s is one of %d shards. Its folder gives them all.", path, int(shard[2]))
    parts = [tables.read_file(file, question, settings.encoding, settings.sheet) for file in files]
    return tables.joined(parts, location)


def _graded(items: list[Item], golds: list[str], grader: str) -> list[Item]:
    return [replace(item, gold=g, grader=grader) for item, g in zip(items, golds, strict=True)]


def _answer_column(table: Table, settings: DataSettings, choice_columns: list[str]) -> str:
    role = replace(ANSWER, chosen=settings.answer_column)
    columns = [name for name in table.columns if name not in choice_columns]
    if REPLY in columns and not role.chosen and not role.candidates(columns):
        return REPLY
    # A column that is empty throughout gives way to another, as MGSM's `answer` does.
    empty = [name for name in role.candidates(columns) if not table.filled(name)]
    others = [name for name in columns if name not in empty]
    return role.require(others if role.candidates(others) else columns, table.source)


def _with_golds(
    items: list[Item],
    table: Table,
    column: str,
    options: list[Options] | None,
    settings: DataSettings,
) -> list[Item]:
    golds = read_golds(table, column, "point" if options else settings.decimal_mark)
    if options:
        letters = choices.choice_letters(table, column, golds, options, settings.answer_format)
        return _graded(items, letters, "choice")
    if plain := choices.plain_letters(table, golds, required=settings.grader == "choice"):
        for unread in filter(table.filled, choices.choice_columns(table, settings.choices_column)):
            raise UsageError(
                f"{table.source}: the answers are letters, but the choices in '{unread}' cannot be "
                "read. Write them as a list, or as in 'A) iron B) cork'. If the questions show "
                "them already, set data.choices_column=none."
            )
        return _graded(items, plain, "choice")
    check_gradable(table, column, golds)
    return _graded(items, golds, settings.grader)


def _read(table: Table, question: Role, settings: DataSettings, graded: bool) -> list[Item]:
    s = settings
    nested = s.question_column, s.answer_column or NESTED_ANSWER, s.id_column, s.choices_column
    for name in *nested, s.context_column:
        table = table.with_nested(name)
    column = question.require(table.columns, table.source)
    contexts = context_columns(table, column, s.context_column)
    contexts = [name for name in contexts if name != s.answer_column]
    table = with_context(table.with_fields_of(column), column, contexts)
    table = split_replies(without_totals(table, column), column)
    items = read_questions(table, column, read_ids(table, s.ids))
    used = choices.choice_columns(table, s.choices_column)
    if options := choices.read_choices(table, used, chosen=bool(s.choices_column)):
        items = list(map(choices.ask_with, items, options))
    used = used if options else []
    if is_own(s.grader):  # The function reads the whole row, so no column need be an answer.
        return items
    if graded:
        used.append(_answer_column(table, s, used))
        items = _with_golds(items, table, used[-1], options, s)
    ids = replace(ID, chosen=s.ids).candidates(table.columns)
    read = {column, *contexts, *used, REPLY, *ids}
    if unread := [repr(name[:40]) for name in table.columns if name not in read]:
        logger.info("%s: these columns are not read: %s", table.source, ", ".join(unread[:30]))
    return items


def _all_items(settings: DataSettings, seed: int | None, graded: bool) -> tuple[str, list[Item]]:
    """Return the name of the source, and all of its items. Only GPQA has a seed."""
    question = replace(QUESTION, chosen=settings.question_column)
    table = _open(settings, question)
    if not table.rows:
        raise UsageError(f"{table.source} holds no rows")
    if seed is None:
        items = _read(table, question, settings, graded)
    else:
        questions = column_text(table, question.require(table.columns, table.source))
        items = list(map(Item, read_ids(table, settings.ids), questions))
        items = choices.shuffled_gpqa(table, items, seed)
    own: dict[str, Any] = {"grader": settings.grader} if graded and is_own(settings.grader) else {}
    rows = (with_numbers(row) for _, row in table.rows)  # A last one of totals has no item.
    return table.source, [replace(i, row=row, **own) for i, row in zip(items, rows, strict=False)]


_reader = _all_items


@contextmanager
def reading_once() -> Iterator[None]:
    """Within it, each source is read once, however many jobs and calibrations take rows of it."""
    global _reader
    _reader = lru_cache(_KEPT_SOURCES)(_all_items)
    try:
        yield
    finally:
        _reader = _all_items


def load_items(settings: DataSettings, seed: int, graded: bool = True) -> list[Item]:
    whole = settings.changed(offset=0, limit=None, extraction="careful")
    source, items = _reader(whole, seed if settings.name == "gpqa" else None, graded)
    if settings.offset >= len(items):
        raise UsageError(f"data.offset={settings.offset} is past the {len(items)} rows of {source}")
    items = items[settings.offset :][: settings.limit]
    if settings.limit and len(items) < settings.limit:
        logger.warning("data.limit=%d, but there are only %d items", settings.limit, len(items))
    return items if graded else [replace(item, gold=None) for item in items]
