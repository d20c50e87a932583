"""One table as CSV, Markdown and LaTeX. In each, the user's names stay text."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ecusum_fast.evaluation.analysis import labels
from ecusum_fast.traces.storage.files import write_csv, write_text

Rows = Sequence[dict[str, Any]]
_ENDS = {"value": "", "low": "_low", "high": "_high"}
_LATEX = {character: f"\\{character}" for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
}


def _flat(row: dict[str, Any], keys: Sequence[str], estimates: set[str]) -> dict[str, Any]:
    """Give each end of an interval a column of its own."""
    flat: dict[str, Any] = {}
    for key in keys:
        if key in estimates:
            flat |= {key + suffix: (row.get(key) or {}).get(end) for end, suffix in _ENDS.items()}
        else:
            flat[key] = row.get(key)
    return flat


def _markdown(cells: list[list[str]]) -> str:
    def escaped(text: str) -> str:
        return re.sub(r"([\\`*_|<>&~$]|\](?=[(\[]))", r"\\\1", text)

    head, *body = (f"| {' | '.join(map(escaped, row))} |" for row in cells)
    return "\n".join([head, "|:--|" + "--:|" * (len(cells[0]) - 1), *body, ""])


def _latex(cells: list[list[str]]) -> str:
    def escaped(text: str) -> str:
        text = "".join(_LATEX.get(character, character) for character in text)
        # After a row's end, LaTeX would read a bracket or a star as an option of that.
        return re.sub(r"^([\[*])", r"{\1}", text)

    def line(row: list[str]) -> str:
        figures = (re.sub(r"(?<![\w.])-(?=\d)", "$-$", escaped(cell)) for cell in row[1:])
        return " & ".join([escaped(row[0]), *figures]) + r" \\"

    head, *body = map(line, cells)
    opening = r"\begin{tabular}{l" + "r" * (len(cells[0]) - 1) + "}"
    return "\n".join([opening, r"\hline", head, r"\hline", *body, r"\hline", r"\end{tabular}", ""])


def write_tables(out: Path, rows: Rows, keys: Sequence[str], stem: str = "table") -> None:
    """Write those columns that some row has. The CSV file keeps every digit."""
    keys = [key for key in keys if any(row.get(key) is not None for row in rows)]
    estimates = {key for key in keys for row in rows if isinstance(row.get(key), dict)}
    flat = [_flat(row, keys, estimates) for row in rows]
    write_csv(out / f"{stem}.csv", [flat[0], *(row.values() for row in flat)])
    shown = ([" ".join(labels.show(key, row.get(key)).split()) for key in keys] for row in rows)
    cells = [list(map(labels.label, keys)), *shown]
    write_text(out / f"{stem}.md", _markdown(cells))
    write_text(out / f"{stem}.tex", _latex(cells))


def write_comparison(out: Path, rows: Rows) -> None:
    """Write the rows of `analysis.comparison`, and their breakdown if they have one."""
    paired = "accuracy_difference", "mcnemar_p", "token_overhead"
    keys = "name", "n", "accuracy", "mean_tokens", "truncation_rate", *paired
    write_tables(out, rows, keys)
    write_breakdown(out, rows)


def write_remedies(out: Path, remedies: dict[str, list[dict[str, Any]]]) -> None:
    """Write the rows of `analysis.remedies`, for each of a study's models."""
    rows = [
        row | {"name": f"{model} {row['name']}" if len(remedies) > 1 else row["name"]}
        for model, own in remedies.items()
        for row in own
    ]
    if rows:
        write_tables(out, rows, ("name", *labels.REMEDIES), "remedies")


def write_breakdown(out: Path, rows: Rows) -> None:
    """Write the groups of those rows that have a `by`."""
    groups = [
        group | {"name": row["name"], "group": group["name"]}
        for row in rows
        for group in row.get("by") or ()
    ]
    if groups:
        write_tables(out, groups, ("name", "group", *labels.BREAKDOWN), "breakdown")
