"""A run's folder: one writer at a time, and one set of settings for good."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from ecusum_fast.errors import UsageError
from ecusum_fast.evaluation.jobs.job import comparable, flatten
from ecusum_fast.evaluation.jobs.rescue_settings import RescueSettings
from ecusum_fast.traces.storage import configs
from ecusum_fast.traces.storage.formats import read_document
from ecusum_fast.traces.store import TraceStore

SWEEP_LISTING = "multirun.yaml"  # Hydra writes it into a sweep's folder.
_MAKE_RUNS = "eval", "generate", "serve", "score", "study"
CALIBRATION = "calibration"  # a folder, under calibration=auto
TABLE = "detector.table"  # It is fitted, and too long to show.
# These decide where and how fast a run goes. The items' digest stands in for their path.
_FREE: tuple[str, ...] = ("engine.", "executor.", "device", "data.path", "format_version", "rules")
_FREE += ("model.expand", "model.product")  # Like the engine's, they change only the rounding.
_FREE += ("remote.concurrency", "remote.timeout", "remote.retries", "remote.seeded")
_FREE += ("remote.key_name", "rescue.remote_key_name", "rescue.device")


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


def require_same(folder: Path, config: dict[str, Any]) -> None:
    stored = comparable(configs.read_config(folder))
    if stored["precision"] == "auto" and config["precision"] == configs.resolved_precision(folder):
        stored["precision"] = config["precision"]
    if (
        stored["remote"]["url"]
        and config["remote"]["url"]
        and not (folder / configs.SUMMARY).exists()
    ):
        stored["remote"]["url"] = config["remote"]["url"]  # A server may come back elsewhere.
    addresses = (side["rescue"].get("remote_url") for side in (stored, config))
    if all(addresses) and not (folder / configs.SUMMARY).exists():
        stored["rescue"]["remote_url"] = config["rescue"]["remote_url"]
    if bool(stored["rescue"]) != bool(config["rescue"]):  # Defaults alone are stored as nothing.
        stored["rescue"] = stored["rescue"] or dict(RescueSettings())
        config = config | {"rescue": config["rescue"] or dict(RescueSettings())}
    require_equal(folder, stored, comparable(config))


def differences(stored: dict[str, Any], given: dict[str, Any]) -> list[str]:
    """A key that only one side has, such as a new one of a user's policy, is not compared."""
    old, new = flatten(stored), flatten(given)
    changed = (k for k in old if k in new and old[k] != new[k] and not _is_free(k))
    return [
        f"{key}: another one" if key == TABLE else f"{key}: {old[key]!r} there, {new[key]!r} now"
        for key in changed
    ]


def require_equal(folder: Path, stored: dict[str, Any], given: dict[str, Any]) -> None:
    if lines := "".join(f"\n  {line}" for line in differences(stored, given)):
        if "items_digest" in lines:
            lines += "\nSo the problems now read otherwise, and the run is left as it is."
        raise UsageError(
            f"'{folder}' holds a run with different settings:{lines}\n"
            "Use its settings to resume it, or choose another out=."
        )


def require_own(folder: Path, command: str) -> None:
    """Refuse to write `command`'s summary over what another command left."""
    if command in _MAKE_RUNS and (folder / SWEEP_LISTING).exists():
        raise UsageError(f"'{folder}' holds a sweep. Add -m, or choose another out=.")
    owner = None
    if (folder / configs.SUMMARY).exists():
        owner = read_document(folder / configs.SUMMARY).get("command")
    elif (folder / configs.CONFIG).exists():
        owner = configs.read_config(folder).get("command")
    if owner not in (None, command):
        raise UsageError(f"'{folder}' holds the output of `{owner}`. Choose another out=.")


@contextmanager
def open_run(folder: Path, config: dict[str, Any], wait: bool = False) -> Iterator[TraceStore]:
    """A folder without a saved trace has nothing to protect, and takes any settings."""
    with sole_writer(folder, wait):
        store = TraceStore(folder)
        require_own(folder, config["command"])
        if store.is_begun:
            require_same(folder, config)
        else:
            configs.write_config(folder, config)
        store.recover()
        yield store
