"""Any supported file, folder or hub data set as one table of records."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ecusum_fast.data.columns import Role, normal
from ecusum_fast.data.grids import grid_records, read_delimited, read_workbook
from ecusum_fast.data.json_records import read_json_records
from ecusum_fast.data.text import read_text, require_file
from ecusum_fast.errors import UsageError, first_line

_JSON, _DELIMITED = (".jsonl", ".ndjson", ".json"), (".csv", ".tsv", ".tab")
SUFFIXES = (*_JSON, *_DELIMITED, ".parquet", ".xlsx", ".txt")


@dataclass(frozen=True)
class Table:
    source: str
    rows: list[tuple[str, dict[str, Any]]]  # each row's place, such as "line 7", and its values
    semicolons: bool = False  # the delimiter where decimals are written with a comma

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(name for _, row in self.rows for name in row))


def _numbered(records: Iterable[dict[str, Any]]) -> list[tuple[str, dict[str, Any]]]:
    return [(f"row {number}", row) for number, row in enumerate(records, start=1)]


def _json_rows(text: str, path: Path, question: Role) -> list[tuple[str, dict[str, Any]]]:
    rows, spellings = [], dict[str, str]()
    for place, record in read_json_records(text, path, literal=True):
        if isinstance(record, str):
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
    if suffix in _JSON:
        return Table(source, _json_rows(text, path, question))
    lines = [(number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip()]
    # Excel saves "Unicode Text" as a .txt file with tabs.
    tabbed = bool(lines) and "\t" in lines[0][1] and question.candidates(lines[0][1].split("\t"))
    if suffix in _DELIMITED or tabbed:
        grid, delimiter = read_delimited(text, path, question)
        return Table(source, list(grid_records(grid, question, path)), delimiter == ";")
    name = question.chosen or question.name
    return Table(source, [(f"line {number}", {name: line}) for number, line in lines])


def pick_file(folder: Path, subset: str | None, split: str) -> Path:
    """The one data file of a folder, or the one named after the subset and the split."""
    found = sorted(p for p in folder.rglob("*") if p.suffix.lower() in SUFFIXES and p.is_file())
    found = [p for p in found if not any(x.startswith(".") for x in p.relative_to(folder).parts)]
    for word in filter(None, (subset, split)):
        found = [path for path in found if word in str(path.relative_to(folder))] or found
    if len(found) != 1:
        names = ", ".join(str(path.relative_to(folder)) for path in found[:10]) or "none"
        raise UsageError(f"data.path: name one data file in '{folder}'. Found: {names}.")
    return found[0]


def read_saved(folder: Path, split: str) -> Table:
    """A folder written by `datasets`' `save_to_disk`."""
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
