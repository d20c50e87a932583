"""A run's `traces` folder: small Parquet parts while it runs, and one sorted file at the end."""

import itertools
import os
import shutil
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import fields
from functools import lru_cache
from pathlib import Path
from typing import Any

import pyarrow as pa
from pyarrow import parquet

from ecusum_fast.errors import UsageError, first_line
from ecusum_fast.traces.schema import SCHEMA, Outcome, completed, from_batch, to_table
from ecusum_fast.traces.storage.files import atomic_write, sync_folder
from ecusum_fast.traces.storage.formats import FORMAT_VERSION, check_version
from ecusum_fast.traces.storage.migration import older_parts
from ecusum_fast.traces.trace import Trace

_MERGED = "traces.parquet"
_WAITING = "_handed-over"  # Readers of Parquet pass over a name that starts so.
_ROW_GROUP, _HELD_GROUPS = 128, 8
REMOTE_COUNTS = "requests", "retries", "entropies", "exact_entropies"
STEP_COUNTS = "steps", "drafted_tokens", "accepted_tokens"
COUNTS = "tokens", *STEP_COUNTS, *REMOTE_COUNTS
Counts = Mapping[str, int | None]
Grading = Callable[..., dict[str, Any]]
"""It takes some of a trace's columns as keywords, and returns those that grading sets."""


@contextmanager
def opened(path: Path) -> Iterator[parquet.ParquetFile]:
    try:
        with parquet.ParquetFile(path) as file:
            version = (file.schema_arrow.metadata or {}).get(b"format_version", b"")
            check_version(version.decode(errors="replace"), path)
            yield file
    except (pa.ArrowException, OSError) as error:
        raise UsageError(
            f"{path} is not a readable trace file: {first_line(error)}\nPut a whole copy in its "
            "place. Or delete it and repeat the run's command, which decodes its sequences again."
        ) from error


def _schema(seconds: float, wall_seconds: float | None, counts: Counts) -> pa.Schema:
    """A file carries the work that its traces took, so the two are saved or lost together."""
    spent = {"seconds": seconds, "wall_seconds": wall_seconds, **counts}
    stamps = {key: repr(value) for key, value in spent.items() if value is not None}
    return SCHEMA.with_metadata({"format_version": str(FORMAT_VERSION), **stamps})


def _in_index_order(files: Sequence[Path]) -> Iterator[pa.Table]:
    """Yield the files' rows by their index. A few of the files' row groups are held at a time."""
    places = []  # each row's index, its file and row group, and its number in that group
    for path in files:
        with opened(path) as file:
            for group in range(file.num_row_groups):
                indices = file.read_row_group(group, ["index"])["index"].to_pylist()
                places += [(index, (path, group), row) for row, index in enumerate(indices)]
    places.sort(key=lambda place: place[0])

    @lru_cache(_HELD_GROUPS)
    def read(path: Path, group: int) -> pa.Table:
        with opened(path) as file:
            return completed(file.read_row_group(group))

    for start in range(0, len(places), _ROW_GROUP):
        wanted = sorted(place[1:] for place in places[start : start + _ROW_GROUP])
        parts = [
            read(*source).take([row for _, row in rows])
            for source, rows in itertools.groupby(wanted, key=lambda place: place[0])
        ]
        yield pa.concat_tables(parts).sort_by("index")


class TraceStore:
    """Whenever the `traces` folder exists, its `files` hold every saved trace exactly once.

    Traces that await a second model stand beside them in other files, until the final merge.
    """

    def __init__(self, run: Path) -> None:
        self.folder = run / "traces"
        self._merged, self._retired = run / ".traces.merged", run / ".traces.retired"

    @property
    def files(self) -> list[Path]:
        interrupted = not self.folder.exists() and self._merged.exists()
        return sorted((self._merged if interrupted else self.folder).glob("[!._]*.parquet"))

    @property
    def _waiting_files(self) -> list[Path]:
        return sorted(self.folder.glob(f"{_WAITING}-*.parquet"))

    @property
    def is_begun(self) -> bool:
        """Tell whether it holds any work, which other settings must not be mixed with."""
        return bool(self.files or self._waiting_files)

    def _row_groups(self, files: list[Path] | None = None) -> Iterator[pa.Table]:
        for path in self.files if files is None else files:
            with opened(path) as file:
                yield from map(completed, map(file.read_row_group, range(file.num_row_groups)))

    def traces(self, files: list[Path] | None = None) -> Iterator[Trace]:
        for rows in self._row_groups(files):
            for batch in rows.to_batches():
                yield from from_batch(batch)

    def awaiting_rescue(self) -> Iterator[Trace]:
        """Yield the traces that were handed over, and whose second part is not saved yet."""
        files = self._waiting_files
        done = {index for index, _ in self.column("sample")} if files else set()
        return (trace for trace in self.traces(files) if trace.index not in done)

    def outcomes(self) -> list[Outcome]:
        names, found = [field.name for field in fields(Outcome)], []
        for path in self.files:
            with opened(path) as file:
                stored = [name for name in names if name in file.schema_arrow.names]
                found += [Outcome(**row) for row in file.read(stored).to_pylist()]
        return sorted(found, key=lambda outcome: outcome.index)

    def column(self, name: str) -> Iterator[tuple[int, Any]]:
        """Yield each trace's index, and its value in that column."""
        for path in self.files:
            with opened(path) as file:
                for batch in file.iter_batches(_ROW_GROUP, columns=["index", name]):
                    yield from zip(*batch.to_pydict().values(), strict=True)

    def spent(self) -> tuple[float, float | None, Counts]:
        """Return the time spent decoding, that from each start of the run to its last save, and the
        engine's `COUNTS`. A figure is None if a file does not record it."""
        stamps = []
        for path in self.files + self._waiting_files:
            with opened(path) as file:
                stamps.append(file.schema_arrow.metadata)

        def total(key: str, kind: type) -> Any:
            values = [stamp.get(key.encode()) for stamp in stamps]
            return None if None in values else sum(map(kind, values), kind())

        counts = {key: total(key, int) for key in COUNTS}
        return total("seconds", float), total("wall_seconds", float), counts

    def append(
        self,
        traces: Sequence[Trace],
        seconds: float,
        wall_seconds: float | None = None,
        counts: Counts | None = None,
    ) -> None:
        schema = _schema(seconds, wall_seconds, counts or {})
        for stem, waits in ("part", False), (_WAITING, True):
            if some := [trace for trace in traces if trace.awaits_rescue == waits]:
                # An index is saved once, so it makes a name that no other part has.
                with atomic_write(self.folder / f"{stem}-{some[0].index:09d}.parquet") as file:
                    table = to_table(some).replace_schema_metadata(schema.metadata)
                    parquet.write_table(table, file, compression="zstd")
                schema = _schema(0.0, 0.0, dict.fromkeys(COUNTS, 0))

    def grades(self, grade: Grading) -> Iterator[tuple[pa.Table, list[dict[str, Any]]]]:
        """Yield each group of rows, with the columns that `grade` gives each row."""
        for rows in self._row_groups():
            names = "item_id", "text", "reasoning", "reply", "gold", "finish_reason", "error"
            short = rows.select(names).to_pylist()
            for row, pieces in zip(short, rows["pieces"], strict=True):
                if row["reply"] is None:
                    row |= older_parts(row["text"], pieces.as_py(), row["finish_reason"])
            yield rows, [grade(**row) for row in short]

    def copy_with_grades(self, target: "TraceStore", grade: Grading) -> None:
        """Write every trace to `target`, with the columns that `grade` gives it."""
        schema = _schema(*self.spent())
        with (
            atomic_write(target.folder / _MERGED) as out,
            parquet.ParquetWriter(out, schema, compression="zstd") as writer,
        ):
            for rows, grades in self.grades(grade):
                for name in grades[0]:
                    field = SCHEMA.field(name)
                    column = pa.array([columns[name] for columns in grades], field.type)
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

    def merge(self) -> None:
        """Rewrite the parts as one file in index order, a row group at a time."""
        if self.files == [self.folder / _MERGED]:
            return
        schema = _schema(*self.spent())
        with (
            atomic_write(self._merged / _MERGED) as file,
            parquet.ParquetWriter(file, schema, compression="zstd") as writer,
        ):
            for rows in _in_index_order(self.files):
                writer.write_table(rows.cast(schema))
        self.folder.rename(self._retired)
        self.recover()
        sync_folder(self.folder.parent)


def open_store(run: str | os.PathLike[str]) -> TraceStore:
    """`run` is a run's folder, or the `traces` folder in it."""
    path = Path(run).expanduser()
    if not path.is_dir():
        raise UsageError(f"there is no folder '{run}'")
    is_inner = path.name == "traces" and not (path / "traces").exists()
    store = TraceStore(path.parent if is_inner else path)
    if not store.files:
        raise UsageError(f"'{run}' is not a run: it has no traces/*.parquet")
    return store


def read_traces(run: str | os.PathLike[str]) -> Iterator[Trace]:
    """A run's traces, read lazily. Those of a finished run come in the order of its items."""
    return open_store(run).traces()
