"""Tables on standard output."""

from collections.abc import Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Column, Table
from rich.text import Text

from ecusum_fast.evaluation.analysis.labels import FAILURES, PAIRED, headline, label, show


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
    """Print a line for each k of each row that has several samples of its items."""
    lines = [
        {"name": row["name"], "k": k, "pass@k": passed, "maj@k": row["maj_at_k"][k]}
        for row in rows
        for k, passed in row.get("pass_at_k", {}).items()
    ]
    if lines:
        print_table(lines)


def with_ranges(figures: dict[str, Any], ranges: dict[str, Any]) -> dict[str, Any]:
    """Return a row for `print_table` in which each figure that has a range shows it."""
    return {k: {"value": v, **ranges[k]} if ranges.get(k) else v for k, v in figures.items()}


def print_comparison(rows: Sequence[dict[str, Any]]) -> None:
    """Print rows of `analysis.comparison`. Brackets hold 95% intervals over items."""
    print_table([{key: row[key] for key in ("name", "n", *headline(rows))} for row in rows])
    print_at_k(rows)
    keys = "name", *PAIRED, *FAILURES
    print_table([{key: (row | row["failures"]).get(key) for key in keys} for row in rows])
    if any(row.get("decode_seconds", 0) is None for row in rows):
        print("Runs that reused work have no time overhead. To time them, set reuse=false.")


def note_missing_entropy(has_entropy: bool) -> None:
    if not has_entropy:
        print("These traces have no entropies, so u is 0 and the score is repetition alone.")


def print_bounds(calibration: dict[str, Any] | None) -> None:
    """Say what a summary's `calibration` promises, and of which items."""
    if not calibration:
        return
    if calibration["overlap"]:
        print(f"The calibration was fitted on {calibration['overlap']} of these items.")
    if not (bounds := calibration["bounds"]):
        print("The calibration promises no bound for this run.")
        return
    promises = {
        "false_alarm_rate": "a healthy trace raises an alarm",
        "answers_changed": "an exit that ends with its box changes the answer",
    }
    items = f"each of the {'other ' * bool(calibration['overlap'])}{calibration['bounded_items']}"
    if calibration["overlap"] is None:
        items = "each of the"
    for name, rate in bounds.items():
        print(
            f"On {items} items, if they are new and from the calibration's source, "
            f"{promises[name]} with a chance of at most {100 * rate:g}%."
        )
