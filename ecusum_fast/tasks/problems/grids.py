"""Rows of cells from CSV, TSV and xlsx files, and the header among them."""

import csv
import io
import itertools
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from ecusum_fast.errors import UsageError, first_line, unknown
from ecusum_fast.tasks.problems.columns import Role, normal
from ecusum_fast.tasks.reading import limits

Grid = list[tuple[str, list[Any]]]
"""Each row's place in its file, and its cells. Blank rows are left out."""

_HEADER_ROWS = 30
_NUMBER = re.compile(r"[-+]?\d[\d.,]*")
_QUOTED = re.compile(r' *"((?:[^"]|"")*+)" *')


def _filled(cells: list[Any]) -> list[Any]:
    return [cell for cell in cells if cell is not None and str(cell).strip()]


def _header_index(rows: Iterable[tuple[str, list[Any]]], question: Role) -> int | None:
    """Find the row that names the question column. A title such as "Questions" does not."""
    named = [
        (index, len(_filled(cells)))
        for index, (_, cells) in enumerate(itertools.islice(rows, _HEADER_ROWS))
        if question.candidates(str(cell) for cell in _filled(cells))
    ]
    return next((index for index, width in named if width > 1), named[0][0] if named else None)


def _lacks_only_a_header(grid: Grid) -> bool:
    """Tell whether every row is a sentence and a number, as in MGSM."""
    return bool(grid) and all(
        len(cells) == 2 and len(str(cells[0])) > 10 and _NUMBER.fullmatch(str(cells[1]).strip())
        for _, cells in grid
    )


def grid_records(grid: Grid, question: Role, path: Path) -> Iterator[tuple[str, dict[str, Any]]]:
    start = _header_index(grid, question)
    if start is None and not question.chosen and _lacks_only_a_header(grid):
        grid, start = [("", [question.name, "answer"]), *grid], 0
    if start is None:
        widest = max((_filled(cells) for _, cells in grid[:_HEADER_ROWS]), key=len, default=[])
        raise question.missing([str(cell) for cell in widest], str(path))
    header = ["" if cell is None else str(cell).strip() for cell in grid[start][1]]
    names = [name for name in header if name]
    if twice := next((name for name, count in Counter(names).items() if count > 1), None):
        raise UsageError(f"{path}: two columns are named '{twice}'. Rename one.")
    last = max(index for index, name in enumerate(header) if name)
    normal_names = list(map(normal, names))
    for place, cells in grid[start + 1 :]:
        if len(names) > 1 and list(map(normal, _filled(cells))) == normal_names:
            continue  # The header again, where two files were joined.
        if _filled(cells[last + 1 :]):
            raise UsageError(
                f"{path}, {place}: a value stands past the last named column. "
                "Put quotes around text that holds the delimiter, or name that column."
            )
        pairs = itertools.zip_longest(header, cells)
        yield place, {name: cell for name, cell in pairs if name}


def _split(text: str, delimiter: str, strict: bool, path: Path) -> Iterator[tuple[str, list[Any]]]:
    csv.field_size_limit(max(csv.field_size_limit(), limits.RECORD_CHARACTERS))
    reader = csv.reader(
        io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=strict
    )
    line = 1
    try:
        for cells in reader:
            if _filled(cells):
                yield f"line {line}", cells
            line = reader.line_num + 1
    except csv.Error as error:
        if "field limit" in str(error):
            raise UsageError(
                f"{path}, line {line}: a cell is over the limit of {limits.RECORD_CHARACTERS:,} "
                "characters. Shorten it, or close the quotation mark that opens it."
            ) from None
        raise UsageError(
            f"{path}, line {line}: a torn or wrongly quoted row ({error}). "
            'Inside a quoted value, write " twice.'
        ) from None


def _line_by_line(text: str, question: Role) -> Grid | None:
    """Read a TSV in which every line is a whole row. A quotation mark is then mostly text."""
    lines = enumerate((line.split("\t") for line in text.split("\n")), start=1)
    grid = [(f"line {number}", cells) for number, cells in lines if _filled(cells)]
    for _, cells in grid:
        for index, cell in enumerate(cells):
            if quoted := _QUOTED.fullmatch(cell):
                cells[index] = quoted[1].replace('""', '"')
    widths = {len(cells) for _, cells in grid[_header_index(grid, question) or 0 :]}
    return grid if len(widths) == 1 and widths != {1} else None


def read_delimited(text: str, path: Path, question: Role) -> tuple[Grid, str]:
    """Return the grid and the delimiter under which a row near the top is the widest header."""
    delimiters = "\t,;|" if path.suffix.lower() in (".tsv", ".tab") else ",;\t|"
    if hint := re.match(r'"?sep=([,;|\t])"?[,;]*\n', text):
        delimiters, text = hint.group(1), text[hint.end() - 1 :]

    def fit(delimiter: str) -> tuple[bool, int]:
        head = list(itertools.islice(_split(text[:200_000], delimiter, False, path), _HEADER_ROWS))
        index = _header_index(head, question)
        return index is not None, len(head[index or 0][1]) if head else 0

    delimiter = max(delimiters, key=fit)
    if delimiter == "\t" and (grid := _line_by_line(text, question)):
        return grid, delimiter
    # Spaces between a closing quote and the delimiter are padding, but strict parsing refuses them.
    padded = re.compile(rf'("(?:[^"]|"")*+")( +(?=[{re.escape(delimiter)}\n]|\Z))?')
    try:
        return list(_split(text, delimiter, True, path)), delimiter
    except UsageError:
        return list(_split(padded.sub(r"\1", text), delimiter, True, path)), delimiter


def _cell_value(cell: Any) -> Any:
    """Return what the sheet shows, where that differs from what it stores."""
    value = cell.value
    if cell.data_type == "e":
        return None
    if isinstance(value, bool) or not isinstance(value, int | float):
        return value
    if "%" in cell.number_format:
        return f"{100 * value:.15g}%"
    if re.fullmatch("0+", cell.number_format) and value == int(value):
        return f"{int(value):0{len(cell.number_format)}d}"
    return value if isinstance(value, int) else f"{value:.15g}"


def read_workbook(path: Path, question: Role, sheet: str | None) -> Grid:
    import openpyxl

    grids: dict[str, Grid] = {}
    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(entry.file_size for entry in archive.infolist())
        if size > limits.FILE_BYTES:
            raise ValueError(f"it unpacks to more than the limit of {limits.FILE_BYTES:,} bytes")
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            for page in openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets:
                page.reset_dimensions()  # Some writers state them wrongly, which would drop rows.
                rows = enumerate(([_cell_value(cell) for cell in row] for row in page.rows), 1)
                grids[page.title] = [(f"row {n}", cells) for n, cells in rows if _filled(cells)]
    except Exception as error:  # A damaged workbook fails anywhere in zip or XML parsing.
        raise UsageError(f"{path} is not a readable xlsx file: {first_line(error)}") from error
    if sheet is not None:
        if sheet not in grids:
            raise unknown("sheet", sheet, grids)
        return grids[sheet]
    fitting = [name for name, grid in grids.items() if _header_index(grid, question) is not None]
    if len(fitting) > 1:
        raise UsageError(
            f"{path}: the sheets {fitting} all hold questions. Choose with data.sheet."
        )
    return grids[fitting[0]] if fitting else max(grids.values(), key=len, default=[])
