"""A run's folder: one writer at a time, and one set of settings for good."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from ecusum_fast.errors import UsageError
from ecusum_fast.evaluation.job import Job, comparable, flatten
from ecusum_fast.storage.configs import (
    CONFIG,
    SUMMARY,
    VERSIONS,
    read_config,
    resolved_precision,
    write_config,
)
from ecusum_fast.storage.formats import read_document
from ecusum_fast.traces.store import TraceStore

__all__ = [
    "CALIBRATION",
    "CONFIG",
    "SUMMARY",
    "VERSIONS",
    "as_begun",
    "open_run",
    "read_config",
    "require_equal",
    "require_own",
    "require_same",
    "resolved_precision",
    "sole_writer",
    "write_config",
]

CALIBRATION = "calibration"  # a folder, under calibration=auto
# These decide where and how fast a run goes. The items' digest stands in for their path.
_FREE: tuple[str, ...] = ("engine.", "executor.", "device", "data.path", "format_version")
_FREE += ("model.expand", "model.product")  # Like the engine's, they change only the rounding.


def _is_free(key: str) -> bool:
    return key.startswith(_FREE) and key != "engine.kv_dtype"


@contextmanager
def sole_writer(folder: Path, wait: bool = False) -> Iterator[None]:
    """The system drops the lock when its holder dies, so a killed run leaves none behind."""
    lock = FileLock(folder / ".lock", timeout=-1 if wait else 0)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout:
        raise UsageError(
            f"another process is writing to '{folder}'. Wait for it, or choose another out=."
        ) from None
    except OSError as error:
        raise UsageError(f"cannot write to out={folder}: {error.strerror}") from error
    try:
        yield
    finally:
        lock.release()


def as_begun(job: Job, *folders: Path) -> Job:
    """The job under an earlier format version's rules, if it goes on with work begun then.

    The first of `folders` that holds any traces decides.
    """
    begun = (path for path in folders if (path / CONFIG).exists() and any(path.rglob("*.parquet")))
    config = next(map(read_config, begun), {})
    if config.get("rules") != 1:
        return job.changed(rules=2) if config.get("rules") == 2 else job
    return job.changed(rules=1, data=job.data.changed(extraction=config["data"]["extraction"]))


def require_same(folder: Path, config: dict[str, Any]) -> None:
    require_equal(folder, comparable(read_config(folder)), comparable(config))


def require_equal(folder: Path, stored: dict[str, Any], given: dict[str, Any]) -> None:
    """A key that only one side has, such as a new one of a user's policy, is not compared."""
    old, new = flatten(stored), flatten(given)
    changed = [k for k in old if k in new and old[k] != new[k] and not _is_free(k)]
    if changed:
        lines = "".join(f"\n  {key}: {old[key]!r} there, {new[key]!r} now" for key in changed)
        raise UsageError(
            f"'{folder}' holds a run with different settings:{lines}\n"
            "Use its settings to resume it, or choose another out=."
        )


def require_own(folder: Path, command: str) -> None:
    """Refuse to write `command`'s summary over what another command left."""
    owner = None
    if (folder / SUMMARY).exists():
        owner = read_document(folder / SUMMARY).get("command")
    elif (folder / CONFIG).exists():
        owner = read_config(folder).get("command")
    if owner not in (None, command):
        raise UsageError(f"'{folder}' holds the output of `{owner}`. Choose another out=.")


@contextmanager
def open_run(folder: Path, config: dict[str, Any], wait: bool = False) -> Iterator[TraceStore]:
    """A folder without a saved trace has nothing to protect, and takes any settings."""
    with sole_writer(folder, wait):
        store = TraceStore(folder)
        require_own(folder, config["command"])
        if store.files:
            require_same(folder, config)
        else:
            write_config(folder, config)
        store.recover()
        yield store
