"""The files in which a run says what it is."""

import platform
from importlib import metadata
from pathlib import Path
from typing import Any

import yaml

from ecusum_fast import __version__
from ecusum_fast.errors import UsageError, first_line
from ecusum_fast.tasks.reading.text import read_text
from ecusum_fast.traces.storage.files import write_text
from ecusum_fast.traces.storage.formats import FORMAT_VERSION, check_version, read_document
from ecusum_fast.traces.storage.migration import upgraded

CONFIG, SUMMARY, VERSIONS = "config.yaml", "summary.json", "versions.json"


_PACKAGES = "torch", "triton", "numba", "transformers", "tokenizers", "bitsandbytes", "math-verify"


def package_versions() -> dict[str, str | None]:
    """Read from the installed metadata, so nothing is imported."""
    versions: dict[str, str | None] = {
        "ecusum-fast": __version__,
        "python": platform.python_version(),
        "platform": platform.platform(),
    }
    for name in _PACKAGES:
        try:
            versions[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            versions[name] = None
    return versions


def read_config(folder: Path) -> dict[str, Any]:
    """Read a config, and add the settings newer than the file at the values that it implies."""
    path = folder / CONFIG
    try:
        config = yaml.safe_load(read_text(path, "utf-8"))
    except yaml.YAMLError as error:
        raise UsageError(f"{path} is damaged: {first_line(error)}") from error
    check_version(config.get("format_version") if isinstance(config, dict) else None, path)
    return upgraded(config)


def first_runtime(folder: Path) -> dict[str, Any]:
    """Return what ran when the run began, or nothing if that is not recorded."""
    path = folder / VERSIONS
    return read_document(path)["starts"][0]["runtime"] if path.exists() else {}


def resolved_precision(folder: Path) -> str | None:
    """Return what `precision=auto` came to when the run began."""
    return first_runtime(folder).get("precision")


def write_config(folder: Path, config: dict[str, Any]) -> None:
    document = {"format_version": FORMAT_VERSION, **config}
    write_text(folder / CONFIG, yaml.safe_dump(document, sort_keys=False, allow_unicode=True))
