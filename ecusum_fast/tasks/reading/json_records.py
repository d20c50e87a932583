"""Read JSON and JSON Lines, with the line of each record."""

import itertools
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ecusum_fast.errors import UsageError
from ecusum_fast.tasks.reading import limits
from ecusum_fast.tasks.reading.messages import is_messages

_START = re.compile(r"\S")


class AsWritten(str):
    """It is a decimal number of a JSON file, in the digits that the file gives it."""


def with_numbers(value: Any) -> Any:
    """Return the value with floats in the place of every `AsWritten`."""
    if isinstance(value, dict):
        return {key: with_numbers(each) for key, each in value.items()}
    if isinstance(value, list):
        return list(map(with_numbers, value))
    return float(value) if isinstance(value, AsWritten) else value


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    record: dict[str, Any] = {}
    for key, value in pairs:
        if key in record and record[key] != value:
            raise ValueError(f"the key '{key}' stands twice, with different values")
        record[key] = value
    return record


def _too_deep(value: Any) -> bool:
    level = [value]
    for _ in range(limits.NESTING + 1):
        containers = [item for item in level if isinstance(item, dict | list)]
        if not containers:
            return False
        level = [
            x for item in containers for x in (item.values() if isinstance(item, dict) else item)
        ]
    return True


def read_json_values(text: str, path: Path, literal: bool = False) -> Iterator[tuple[int, Any]]:
    """List each top-level value and its first line. `literal` keeps decimals as written."""
    decoder = json.JSONDecoder(
        object_pairs_hook=_unique, parse_float=AsWritten if literal else None
    )
    counted, end, line = 0, 0, 1
    while match := _START.search(text, end):
        line, counted = line + text.count("\n", counted, match.start()), match.start()
        too_deep = f"{path}, line {line}: nested deeper than the limit of {limits.NESTING} levels"
        try:
            value, end = decoder.raw_decode(text, counted)
        except RecursionError:
            raise UsageError(too_deep) from None
        except json.JSONDecodeError as error:
            noticed = "" if error.lineno == line else f" at line {error.lineno}"
            raise UsageError(
                f"{path}, line {line}: torn or invalid JSON ({error.msg.removesuffix(' at')}"
                f"{noticed}). Repair or remove that record."
            ) from None
        except ValueError as error:
            raise UsageError(f"{path}, line {line}: {error}") from None
        if isinstance(value, dict) and end - counted > limits.RECORD_CHARACTERS:
            raise UsageError(
                f"{path}, line {line}: a record is over the limit of "
                f"{limits.RECORD_CHARACTERS:,} characters"
            )
        if _too_deep(value):
            raise UsageError(too_deep)
        yield line, value


def _is_chat(value: list[Any]) -> bool:
    return is_messages(value) and "content" in value[0]


def _unwrapped(value: dict[str, Any]) -> Any:
    """Return the records that a file's one object holds, or the object if it is a record itself.

    They are its one array of objects, or a table as pandas writes it: by columns, or split.
    """
    fields = [*value.values()]
    tables = [v for v in fields if isinstance(v, list) and v and isinstance(v[0], dict)]
    if len(tables) == 1 and not _is_chat(tables[0]):
        return tables[0]
    if fields and all(isinstance(v, dict) and v.keys() == fields[0].keys() for v in fields):
        if all(map(str.isdigit, fields[0])):
            return [{name: value[name][row] for name in value} for row in fields[0]]
        return fields if all(map(str.isdigit, value)) else value
    names, rows = value.get("columns", ()), value.get("data", ())
    is_split = isinstance(names, list) and isinstance(rows, list)
    if is_split and all(isinstance(row, list) and len(row) == len(names) for row in rows):
        return [dict(zip(map(str, names), row, strict=True)) for row in rows]
    return value


def read_json_records(text: str, path: Path, literal: bool = False) -> Iterator[tuple[str, Any]]:
    """Yield the records of JSON Lines, of an array, or of a table inside a file's one object.

    A list of chat messages is one record, or a part of one.
    """
    values = read_json_values(text, path, literal)
    is_json = ".json" in [suffix.lower() for suffix in path.suffixes[-2:]]
    head = list(itertools.islice(values, 2 * is_json))
    if len(head) == 1 and isinstance(head[0][1], dict):
        head = [(head[0][0], _unwrapped(head[0][1]))]
    for line, value in itertools.chain(head, values):
        if isinstance(value, list) and not _is_chat(value):
            yield from ((f"record {number}", item) for number, item in enumerate(value, start=1))
        else:
            yield f"line {line}", value
