"""Tables on standard output."""

from collections.abc import Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Column, Table
from rich.text import Text

from ecusum_fast.analysis.labels import PAIRED, headline, label, show


def print_table(rows: Sequence[dict[str, Any]]) -> None:
    """The keys of the rows are metric names. Cells are plain text, never markup."""
    keys = list(dict.fromkeys(key for row in rows for key in row))
    table = Table(*(Column(Text(label(key))) for key in keys), box=box.SIMPLE_HEAD, pad_edge=False)
    for row in rows:
        table.add_row(*(Text(show(key, row.get(key))) for key in keys))
    console = Console(width=10_000)
    with console.capture() as capture:
        console.print(table)
    print(*(line.rstrip() for line in capture.get().splitlines()[1:]), sep="\n")


def print_at_k(rows: Sequence[dict[str, Any]]) -> None:
    """A line for each k of each row that has several samples of its items."""
    lines = [
        {"name": row["name"], "k": k, "pass@k": passed, "maj@k": row["maj_at_k"][k]}
        for row in rows
        for k, passed in row.get("pass_at_k", {}).items()
    ]
    if lines:
        print_table(lines)


def with_ranges(figures: dict[str, Any], ranges: dict[str, Any]) -> dict[str, Any]:
    """A row of `print_table`, in which each figure that has a range shows it."""
    return {k: {"value": v, **ranges[k]} if ranges.get(k) else v for k, v in figures.items()}


def print_comparison(rows: Sequence[dict[str, Any]]) -> None:
    """Rows of `analysis.comparison`. Brackets hold 95% intervals over items."""
    print_table([{key: row[key] for key in ("name", "n", *headline(rows))} for row in rows])
    print_at_k(rows)
    print_table(
        [{key: row.get(key) for key in ("name", *PAIRED)} | row["failures"] for row in rows]
    )
    if any(row.get("decode_seconds", 0) is None for row in rows):
        print("Runs that reused work have no time overhead. To time them, set reuse=false.")


def note_missing_entropy(has_entropy: bool) -> None:
    if not has_entropy:
        print("These traces have no entropies, so u is 0 and the score is repetition alone.")
