"""A `divergence` folder's `positions`: Parquet parts, with a row for each trace that is done."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import parquet

from ecusum_fast.traces.storage.files import atomic_write
from ecusum_fast.traces.storage.formats import FORMAT_VERSION
from ecusum_fast.traces.store import opened
from ecusum_fast.traces.trace import FINISHED, Trace

NAME = "divergence.json"
SCHEMA = pa.schema(
    [
        ("index", pa.int64()),
        ("item_id", pa.string()),
        ("sample", pa.int32()),
        ("alarm_at", pa.int32()),
        ("token_ids", pa.list_(pa.int32())),
        ("kl", pa.list_(pa.float32())),
        ("same_top", pa.list_(pa.bool_())),
        ("mass_ids", pa.list_(pa.int32())),
        ("original_mass", pa.list_(pa.float64())),
        ("given_mass", pa.list_(pa.float64())),
        ("outcome", pa.string()),
    ],
    metadata={"format_version": str(FORMAT_VERSION)},
)


def alarm_at(trace: Trace) -> int | None:
    """Return how many of the kept tokens were written before the first alarm."""
    if not trace.alarms:
        return None
    before = trace.alarms[0] + 1
    for step in trace.interventions:
        if step.position < before <= step.position + len(step.dropped.token_ids):
            before = step.position
    return before


def trace_columns(trace: Trace) -> dict[str, Any]:
    outcome = "truncated" if trace.truncated else "stopped"
    if trace.finish_reason in FINISHED:
        outcome = "wrong" if trace.correct is False else "healthy"
    own = {name: getattr(trace, name) for name in ("index", "item_id", "sample", "token_ids")}
    return own | {"outcome": outcome, "alarm_at": alarm_at(trace)}


class Positions:
    def __init__(self, out: Path) -> None:
        self.folder = out / "positions"

    @property
    def files(self) -> list[Path]:
        return sorted(self.folder.glob("part-*.parquet"))

    def append(self, rows: Sequence[dict[str, Any]]) -> None:
        with atomic_write(self.folder / f"part-{rows[0]['index']:09d}.parquet") as file:
            parquet.write_table(pa.Table.from_pylist(rows, SCHEMA), file, compression="zstd")

    def rows(self) -> Iterator[dict[str, Any]]:
        """Lists come as arrays."""
        for path in self.files:
            with opened(path) as file:
                table = file.read(SCHEMA.names)
            for row in table.to_struct_array():
                yield {
                    name: np.array(value.values)
                    if isinstance(value, pa.ListScalar)
                    else value.as_py()
                    for name, value in row.items()
                }
