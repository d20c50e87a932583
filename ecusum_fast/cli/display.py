"""Tables on standard output."""

from collections.abc import Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Column, Table
from rich.text import Text

from ecusum_fast.labels import label, show


def print_table(rows: Sequence[dict[str, Any]]) -> None:
    """The keys of the rows are metric names. Cells are plain text, never markup."""
    keys = list(dict.fromkeys(key for row in rows for key in row))
    table = Table(*(Column(Text(label(key))) for key in keys), box=box.SIMPLE_HEAD, pad_edge=False)
    for row in rows:
        table.add_row(*(Text(show(key, row.get(key))) for key in keys))
    Console(width=10_000).print(table)
