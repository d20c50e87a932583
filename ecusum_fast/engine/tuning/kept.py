"""The choices that were made on a kind of GPU, kept in the user's cache for later runs."""

import hashlib
import json
import logging
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib import metadata
from pathlib import Path
from typing import Any

import torch
from filelock import FileLock

from ecusum_fast.errors import UsageError
from ecusum_fast.kernels import forms
from ecusum_fast.traces.storage.files import write_json

logger = logging.getLogger(__name__)


def choices_file(hardware: str) -> Path:
    """Another GPU, PyTorch, Triton or text of a kernel gets another file."""
    sources = sorted(Path(forms.__file__).parent.glob("*/triton*.py"))
    versions = f"{hardware} {torch.__version__} {metadata.version('triton')}"
    digest = hashlib.sha256(b"".join([versions.encode(), *map(Path.read_bytes, sources)]))
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    return cache / "ecusum-fast" / "tuning" / f"{digest.hexdigest()[:16]}.json"


@contextmanager
def kept_choices(path: Path) -> Iterator[dict[str, Any]]:
    """Yield the file's choices, and store those that were added.

    Jobs that start together wait for the first one, so they all get the same choices.
    """
    with ExitStack() as stack:
        with suppress(OSError, NotImplementedError):  # A home folder may be read-only.
            path.parent.mkdir(parents=True, exist_ok=True)
            stack.enter_context(FileLock(path.with_suffix(".lock")))
        try:
            before = dict(json.loads(path.read_bytes()))
        except (OSError, ValueError, TypeError):  # Whatever is lost is measured again.
            before = {}
        yield (choices := dict(before))
        try:
            if choices != before:
                write_json(path, choices)
        except UsageError:
            logger.warning("cannot write %s, so the next run will time the kernels again", path)
