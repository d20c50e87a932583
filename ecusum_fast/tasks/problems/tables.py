"""Any supported file, folder or hub data set as one table of records."""

import ast
import json
import warnings
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ecusum_fast.errors import UsageError, first_line
from ecusum_fast.tasks.problems.columns import Role, normal
from ecusum_fast.tasks.problems.folders import DELIMITED, JSON, SUFFIXES
from ecusum_fast.tasks.problems.grids import grid_records, read_delimited, read_workbook
from ecusum_fast.tasks.reading.json_records import read_json_records
from ecusum_fast.tasks.reading.messages import is_messages
from ecusum_fast.tasks.reading.text import read_text, require_file


def structured(cell: Any) -> Any:
    """Return the list or object that a cell spells, as a CSV export writes it, else the cell."""
    text = cell.strip() if isinstance(cell, str) else ""
    if text[:1] + text[-1:] in ("[]", "{}") and ("'" in text or '"' in text or text[0] == "["):
        for parse in (json.loads, ast.literal_eval):
            with (
                suppress(ValueError, SyntaxError, TypeError, RecursionError, MemoryError),
                warnings.catch_warnings(action="ignore"),
            ):
                return parse(text)
    return cell


def _inside(value: Any, path: list[str]) -> Any:
    for key in path:
        value = structured(value)
        if isinstance(value, list):
            value = dict(zip(map(str, range(len(value))), value, strict=True))
        fields = value if isinstance(value, dict) else {}
        value = {normal(name): cell for name, cell in fields.items()}.get(normal(key))
    return value


@dataclass(frozen=True)
class Table:
    source: str
    rows: list[tuple[str, dict[str, Any]]]  # each row's place, such as "line 7", and its values
    semicolons: bool = False  # the delimiter where decimals are written with a comma

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(name for _, row in self.rows for name in row))

    def with_fields_of(self, column: str) -> "Table":
        """Spread out a question that is an object with a `stem` and `choices`, as ARC's is."""
        rows = []
        for place, row in self.rows:
            fields = structured(row.get(column))
            if isinstance(fields, dict) and "stem" in fields:
                others = {key: value for key, value in fields.items() if key != "stem"}
                row = others | row | {column: fields["stem"]}
            rows.append((place, row))
        return replace(self, rows=rows)

    def filled(self, column: str) -> bool:
        """Tell whether any row has a value in that column."""
        return any(row.get(column) not in (None, "", []) for _, row in self.rows)

    def with_nested(self, name: str | None) -> "Table":
        """With a column for a dotted name, such as `extra.answer` or `answers.0`, if it has one."""
        if not name or "." not in name or normal(name) in map(normal, self.columns):
            return self
        cells = [_inside(row, name.split(".")) for _, row in self.rows]
        if all(cell is None for cell in cells):
            return self
        pairs = zip(self.rows, cells, strict=True)
        return replace(self, rows=[(place, row | {name: cell}) for (place, row), cell in pairs])


def _numbered(records: Iterable[dict[str, Any]]) -> list[tuple[str, dict[str, Any]]]:
    return [(f"row {number}", row) for number, row in enumerate(records, start=1)]


def _json_rows(text: str, path: Path, question: Role) -> list[tuple[str, dict[str, Any]]]:
    rows, spellings = [], dict[str, str]()
    for place, record in read_json_records(text, path, literal=True):
        if isinstance(record, str) or is_messages(record):
            record = {question.chosen or question.name: record}
        if not isinstance(record, dict):
            raise UsageError(f"{path}, {place}: expected an object, not {str(record)[:40]}")
        # One key may be spelt differently from row to row; two in one row stay two columns.
        row = {spellings.setdefault(normal(key), key): value for key, value in record.items()}
        rows.append((place, row if len(row) == len(record) else record))
    return rows


def read_file(path: Path, question: Role, encoding: str | None, sheet: str | None) -> Table:
    require_file(path)
    suffix, source = path.suffix.lower(), str(path)
    if suffix == ".gz" and (inner := Path(path.stem).suffix.lower()) in (*JSON, *DELIMITED):
        suffix = inner
    if suffix not in SUFFIXES:
        raise UsageError(f"{path}: unknown file type '{suffix}'. Use one of {', '.join(SUFFIXES)}.")
    if suffix == ".xlsx":
        return Table(
            source, list(grid_records(read_workbook(path, question, sheet), question, path))
        )
    if suffix == ".parquet":
        from pyarrow import ArrowException, parquet

        try:
            return Table(source, _numbered(parquet.read_table(path).to_pylist()))
        except (ArrowException, OSError, ValueError) as error:
            raise UsageError(
                f"{path} is not a readable Parquet file: {first_line(error)}"
            ) from error
    text = read_text(path, encoding)
    if suffix in JSON:
        return Table(source, _json_rows(text, path, question))
    lines = [(number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip()]
    # Excel saves "Unicode Text" as a .txt file with tabs.
    tabbed = bool(lines) and "\t" in lines[0][1] and question.candidates(lines[0][1].split("\t"))
    if suffix in DELIMITED or tabbed:
        grid, delimiter = read_delimited(text, path, question)
        return Table(source, list(grid_records(grid, question, path)), delimiter == ";")
    name = question.chosen or question.name
    return Table(source, [(f"line {number}", {name: line}) for number, line in lines])


def joined(tables: list[Table], source: str) -> Table:
    """Join the shards of one table."""
    if len(tables) == 1:
        return tables[0]
    rows = [(f"{Path(t.source).name}, {place}", row) for t in tables for place, row in t.rows]
    return Table(source, rows, tables[0].semicolons)


def read_saved(folder: Path, split: str) -> Table:
    """Read a folder written by `datasets`' `save_to_disk`."""
    import datasets

    saved = datasets.load_from_disk(str(folder))
    if isinstance(saved, dict) and split not in saved:
        raise UsageError(
            f"'{folder}' has no split '{split}'. Set data.split to one of {list(saved)}."
        )
    return Table(str(folder), _numbered(saved[split] if isinstance(saved, dict) else saved))


def read_hub(name: str, subset: str | None, split: str) -> Table:
    import datasets

    try:
        return Table(name, _numbered(datasets.load_dataset(name, subset, split=split)))
    except Exception as error:  # Hub clients and file parsers share no base class.
        if "gated" in str(error).lower():
            hint = "It is gated: accept its terms on huggingface.co and run `hf auth login`."
        else:
            hint = "Check the network, the name, data.subset and data.split."
        raise UsageError(
            f"cannot load the data set '{name}' from the hub: {first_line(error)}\n"
            f"{hint} Or give a local copy as data.path."
        ) from error
