"""A run's `traces` folder: small Parquet parts while it runs, and one sorted file at the end."""

import os
import shutil
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import fields
from pathlib import Path
from typing import Any

import pyarrow as pa
from pyarrow import dataset, parquet

from ecusum_fast.errors import UsageError, first_line
from ecusum_fast.storage.files import atomic_write, sync_folder
from ecusum_fast.storage.formats import FORMAT_VERSION, check_version
from ecusum_fast.traces.schema import SCHEMA, Outcome, completed, from_batch, older_parts, to_table
from ecusum_fast.traces.trace import Trace

_MERGED = "traces.parquet"
_ROW_GROUP = 128
COUNTS = "steps", "drafted_tokens", "accepted_tokens"
Counts = Mapping[str, int | None]


@contextmanager
def opened(path: Path) -> Iterator[parquet.ParquetFile]:
    try:
        with parquet.ParquetFile(path) as file:
            version = (file.schema_arrow.metadata or {}).get(b"format_version", b"")
            check_version(version.decode(errors="replace"), path)
            yield file
    except (pa.ArrowException, OSError) as error:
        raise UsageError(f"{path} is not a readable trace file: {first_line(error)}") from error


def _schema(seconds: float, wall_seconds: float | None, counts: Counts) -> pa.Schema:
    """A file carries the work that its traces took, so the two are saved or lost together."""
    spent = {"seconds": seconds, "wall_seconds": wall_seconds, **counts}
    stamps = {key: repr(value) for key, value in spent.items() if value is not None}
    return SCHEMA.with_metadata({"format_version": str(FORMAT_VERSION), **stamps})


class TraceStore:
    """Whenever the `traces` folder exists, it holds every saved trace exactly once."""

    def __init__(self, run: Path) -> None:
        self.folder = run / "traces"
        self._merged, self._retired = run / ".traces.merged", run / ".traces.retired"

    @property
    def files(self) -> list[Path]:
        interrupted = not self.folder.exists() and self._merged.exists()
        return sorted((self._merged if interrupted else self.folder).glob("[!._]*.parquet"))

    def _row_groups(self) -> Iterator[pa.Table]:
        for path in self.files:
            with opened(path) as file:
                yield from map(completed, map(file.read_row_group, range(file.num_row_groups)))

    def traces(self) -> Iterator[Trace]:
        for rows in self._row_groups():
            for batch in rows.to_batches():
                yield from from_batch(batch)

    def outcomes(self) -> list[Outcome]:
        names, found = [field.name for field in fields(Outcome)], []
        for path in self.files:
            with opened(path) as file:
                stored = [name for name in names if name in file.schema_arrow.names]
                found += [Outcome(**row) for row in file.read(stored).to_pylist()]
        return sorted(found, key=lambda outcome: outcome.index)

    def spent(self) -> tuple[float, float | None, Counts]:
        """The time spent decoding, that from each start of the run to its last save, and the
        engine's `COUNTS`. A figure is None if a file does not record it."""
        stamps = []
        for path in self.files:
            with opened(path) as file:
                stamps.append(file.schema_arrow.metadata)

        def total(key: str, kind: type) -> Any:
            values = [stamp.get(key.encode()) for stamp in stamps]
            return None if None in values else sum(map(kind, values), kind())

        counts = {key: total(key, int) for key in COUNTS}
        return total("seconds", float), total("wall_seconds", float), counts

    def seconds(self) -> float:
        return self.spent()[0]

    def append(
        self,
        traces: Sequence[Trace],
        seconds: float,
        wall_seconds: float | None = None,
        counts: Counts | None = None,
    ) -> None:
        # An index is saved once, so it makes a name that no other part has.
        with atomic_write(self.folder / f"part-{traces[0].index:09d}.parquet") as file:
            table = to_table(traces).replace_schema_metadata(
                _schema(seconds, wall_seconds, counts or {}).metadata
            )
            parquet.write_table(table, file, compression="zstd")

    def copy_with_grades(
        self, target: "TraceStore", grade: Callable[[dict[str, Any]], Any]
    ) -> None:
        """Write every trace to `target`, with the answer and the verdict that `grade` gives it."""
        schema = _schema(*self.spent())
        with (
            atomic_write(target.folder / _MERGED) as out,
            parquet.ParquetWriter(out, schema, compression="zstd") as writer,
        ):
            for rows in self._row_groups():
                names = "text", "reasoning", "reply", "gold", "finish_reason", "error"
                short = rows.select(names).to_pylist()
                for row, pieces in zip(short, rows["pieces"], strict=True):
                    if row["reply"] is None:
                        row |= older_parts(row["text"], pieces.as_py(), row["finish_reason"])
                grades = zip(*map(grade, short), strict=True)
                for name, values in zip(("answer", "correct"), grades, strict=True):
                    field = SCHEMA.field(name)
                    column = pa.array(values, field.type)
                    rows = rows.set_column(SCHEMA.get_field_index(name), field, column)
                writer.write_table(rows.cast(schema))

    def recover(self) -> None:
        """Finish or undo a merge that was cut short. Only the run's one writer may call it."""
        if not self.folder.exists() and self._merged.exists():
            self._merged.rename(self.folder)
        for leftover in (self._merged, self._retired):
            shutil.rmtree(leftover, ignore_errors=True)
        for temporary in (*self.folder.glob(".*.tmp"), *self.folder.parent.glob(".*.tmp")):
            temporary.unlink()

    def merge(self, count: int) -> None:
        """Rewrite the parts as one file in index order, a row group at a time."""
        if (files := self.files) == [self.folder / _MERGED]:
            return
        parts, index = dataset.dataset(files, SCHEMA), dataset.field("index")
        schema = _schema(*self.spent())
        with (
            atomic_write(self._merged / _MERGED) as file,
            parquet.ParquetWriter(file, schema, compression="zstd") as writer,
        ):
            for low in range(0, count, _ROW_GROUP):
                rows = parts.to_table(filter=(index >= low) & (index < low + _ROW_GROUP))
                writer.write_table(rows.sort_by("index"))
        self.folder.rename(self._retired)
        self.recover()
        sync_folder(self.folder.parent)


def open_store(run: str | os.PathLike[str]) -> TraceStore:
    """`run` is a run's folder, or the `traces` folder in it."""
    path = Path(run).expanduser()
    if not path.is_dir():
        raise UsageError(f"there is no folder '{run}'")
    store = TraceStore(
        path.parent if path.name == "traces" and not (path / "traces").exists() else path
    )
    if not store.files:
        raise UsageError(f"'{run}' is not a run: it has no traces/*.parquet")
    return store


def read_traces(run: str | os.PathLike[str]) -> Iterator[Trace]:
    """A run's traces, read lazily. Those of a finished run come in the order of its items."""
    return open_store(run).traces()
