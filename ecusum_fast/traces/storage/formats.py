"""The version of every file that the project writes, and the check made on reading one."""

import re
from pathlib import Path
from typing import Any

from ecusum_fast.errors import UsageError
from ecusum_fast.tasks.reading.json_records import read_json_values
from ecusum_fast.tasks.reading.text import read_text
from ecusum_fast.traces.storage.files import write_json

FORMAT_VERSION = 4


def check_version(version: Any, path: Path) -> None:
    if not re.fullmatch(r"[1-9][0-9]{0,8}(\.0)?", str(version)):
        raise UsageError(f"{path} has no valid format_version, so ecusum-fast did not write it")
    if float(version) > FORMAT_VERSION:
        raise UsageError(
            f"{path} is in format version {version}, newer than the version {FORMAT_VERSION} that "
            "this release reads. Upgrade ecusum-fast."
        )


def write_document(path: Path, content: dict[str, Any]) -> dict[str, Any]:
    document = {"format_version": FORMAT_VERSION, **content}
    write_json(path, document)
    return document


def read_document(path: Path, version_required: bool = True) -> dict[str, Any]:
    """Read a summary or a calibration."""
    values = [value for _, value in read_json_values(read_text(path), path)]
    if len(values) != 1 or not isinstance(values[0], dict):
        raise UsageError(f"{path} must hold one JSON object")
    if version_required or "format_version" in values[0]:
        check_version(values[0].get("format_version"), path)
    return values[0]
