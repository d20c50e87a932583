"""Multiple choice: the options as a question shows them, and the gold as a letter."""

import itertools
import random
import re
from dataclasses import replace
from typing import Any, Literal

from ecusum_fast.errors import UsageError
from ecusum_fast.tasks.grading.letters import LETTERS, gold_letter
from ecusum_fast.tasks.problems.answers import cell_text
from ecusum_fast.tasks.problems.columns import ANSWER, CHOICES
from ecusum_fast.tasks.problems.items import Item, column_text
from ecusum_fast.tasks.problems.tables import Table, structured

AnswerFormat = Literal["auto", "letter", "index0", "index1", "text"]
Options = dict[str, str]
"""Each choice's text, by its label in the file. It is shown under the letter of its place."""

_GPQA = "Correct Answer", "Incorrect Answer 1", "Incorrect Answer 2", "Incorrect Answer 3"


def _with_choices(question: str, choices: list[str]) -> str:
    lines = [f"({letter}) {text}" for letter, text in zip(LETTERS, choices, strict=False)]
    return "\n".join([question, "", *lines, "", "Answer with the letter of one choice."])


def shuffled_gpqa(table: Table, items: list[Item], seed: int) -> list[Item]:
    """Shuffle each question's four choices, by the seed and the item's id."""
    names = [replace(ANSWER, chosen=name).require(table.columns, table.source) for name in _GPQA]
    shuffled = []
    for item, *choices in zip(items, *(column_text(table, name) for name in names), strict=True):
        noise = random.Random(f"{seed}:{item.id}")  # Only `random()` is stable across Pythons.
        order = sorted(range(4), key=lambda _: noise.random())
        question = _with_choices(item.question, [choices[index] for index in order])
        shuffled.append(Item(item.id, question, LETTERS[order.index(0)], "choice"))
    return shuffled


def _options(value: Any, column: str, where: str) -> Options:
    """Read a list, a mapping from labels, or ARC's `label` and `text`, as lists or in each."""
    if isinstance(value, list) and all(isinstance(v, dict) and "text" in v for v in value):
        labels = (
            each.get("label", letter) for each, letter in zip(value, LETTERS * 9, strict=False)
        )
        value = {"label": list(labels), "text": [each["text"] for each in value]}
    if isinstance(value, dict) and {"label", "text"} <= value.keys():
        value = dict(zip(value["label"], value["text"], strict=False))
    if isinstance(value, dict):
        value = {label: text for label, text in value.items() if text not in (None, "")}
    if not isinstance(value, list | dict) or not 2 <= len(value) <= len(LETTERS):
        raise UsageError(
            f"{where}: '{column}' must list 2 to {len(LETTERS)} choices. "
            "If it holds no choices, set data.choices_column=none."
        )
    pairs = value.items() if isinstance(value, dict) else zip(LETTERS, value, strict=False)
    options = {str(label).upper(): cell_text(text, column, where) for label, text in pairs}
    own = [
        re.match(rf"\(?{label}[).:] *(?=\S)", options[label])
        for label in options
        if label in LETTERS
    ]
    if len(own) == len(options) and all(own):  # Each begins with its letter.
        return {
            label: options[label][m.end() :] for label, m in zip(options, own, strict=True) if m
        }
    return options


def _listed_in(cell: Any) -> Any:
    """Return the choices of a text such as `A) iron B) cork` by their letters; else the cell."""
    if not isinstance(cell := structured(cell), str):
        return cell
    for letters, mark in itertools.product(
        (LETTERS, LETTERS.lower()), (r" ?\)", r"\]", r"\.", ":")
    ):
        labels: list[re.Match[str]] = []
        for letter in letters:
            label = re.compile(rf"(?:^|[\s,;|]+)[(\[]?{letter}{mark}")
            if not (found := label.search(cell, labels[-1].end() if labels else 0)):
                break
            labels.append(found)
        if len(labels) > 1 and not cell[: labels[0].start()].strip():
            ends = [label.start() for label in labels[1:]] + [len(cell)]
            return [cell[label.end() : end] for label, end in zip(labels, ends, strict=True)]
    return cell


def choice_columns(table: Table, chosen: str | None) -> list[str]:
    """Return the one column of lists, or the columns named A, B, C and so on, or none."""
    columns = table.columns
    if chosen == "none":
        return []
    if column := replace(CHOICES, chosen=chosen).find(columns, table.source):
        return [column]
    if set("abcd") <= set(columns):  # Three small letters may be a formula's coefficients.
        return [name for name in LETTERS.lower() if name in columns]
    lettered = [name for name in LETTERS if name in columns]
    return lettered if "".join(lettered).startswith("ABC") else []


def read_choices(table: Table, columns: list[str], chosen: bool) -> list[Options] | None:
    """Return each row's choices, or None if those columns were only guessed and hold none."""
    if len(columns) == 1:
        cells = [_listed_in(row.get(columns[0])) for _, row in table.rows]
    else:
        cells = [{name: row.get(name) for name in columns} for _, row in table.rows]
    if not (chosen and columns) and not any(c and isinstance(c, list | dict) for c in cells):
        return None
    places = (f"{table.source}, {place}" for place, _ in table.rows)
    return [_options(cell, columns[0], at) for cell, at in zip(cells, places, strict=True)]


def ask_with(item: Item, options: Options) -> Item:
    """A chat stays as it is, and so does a question that lists its choices itself."""
    listed = all(
        re.search(rf"\b{letter}[).:]\s*{re.escape(text)}", item.question)
        for letter, text in zip(LETTERS, options.values(), strict=False)
    )
    if item.messages or listed or not item.question:
        return item
    return replace(item, question=_with_choices(item.question, list(options.values())))


def _place(gold: str, options: Options, form: str) -> int | None:
    """Return which choice the gold names, if it is read in that form."""
    if form == "letter":
        label = gold_letter(gold) or gold
        return list(options).index(label) if label in options else None
    if form == "text":
        return list(options.values()).index(gold) if gold in options.values() else None
    index = int(float(gold)) - int(form[-1]) if re.fullmatch(r"[0-9]{1,2}(\.0)?", gold) else -1
    return index if 0 <= index < len(options) else None


def choice_letters(
    table: Table, column: str, golds: list[str], choices: list[Options], form: AnswerFormat
) -> list[str]:
    """The whole column is read in one form: the one that fits every row."""
    forms = ("letter", "index0", "index1", "text") if form == "auto" else (form,)
    readings = {f: [_place(*pair, f) for pair in zip(golds, choices, strict=True)] for f in forms}
    fitting = [name for name in forms if None not in readings[name]]
    if not fitting:
        row = min(readings.values(), key=lambda places: places.count(None)).index(None)
        raise UsageError(
            f"{table.source}, {table.rows[row][0]}: the answer '{golds[row][:40]}' names none of "
            "its choices. Give letters, indices or the choices' text throughout, or set "
            "data.choices_column=none."
        )
    best = fitting[0]
    if best.startswith("index") and "text" in fitting and readings["text"] != readings[best]:
        typed = all(isinstance(row.get(column), int) for _, row in table.rows)
        if not typed:
            raise UsageError(
                f"{table.source}: each answer could be an index or a choice's text. "
                f"Set data.answer_format={best} or data.answer_format=text."
            )
    if best == "index0" and "index1" in fitting:
        raise UsageError(
            f"{table.source}: the answers could count the choices from 0 or from 1. "
            "Set data.answer_format=index0 or data.answer_format=index1."
        )
    return [LETTERS[place or 0] for place in readings[best]]


def plain_letters(table: Table, golds: list[str], required: bool) -> list[str] | None:
    """Return the golds as capital letters, if each is a letter such as `c` or `(C)`."""
    letters = list(map(gold_letter, golds))
    if None not in letters and (required or not set(golds) <= {"e", "i"}):  # Those are numbers.
        return list(map(str, letters))
    if required:
        row = letters.index(None)
        raise UsageError(
            f"{table.source}, {table.rows[row][0]}: data.grader=choice needs a letter from A to J, "
            f"not '{golds[row][:40]}'. For indices, name the list in data.choices_column."
        )
    return None
