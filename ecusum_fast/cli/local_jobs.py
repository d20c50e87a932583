"""The GPU for the jobs of submitit's local launcher, which hides it from them."""

import os
import re
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

from filelock import FileLock

_VISIBLE = "CUDA_VISIBLE_DEVICES"
_NOTED = "ECUSUM_VISIBLE_DEVICES"  # what the command itself was given, for its jobs to inherit
_ALL = "all"


def note_visible_gpus() -> None:
    """Call it before a launcher starts any job."""
    os.environ[_NOTED] = os.environ.get(_VISIBLE, _ALL)


def claim_gpu(config: dict[str, Any], sweep: Path | None) -> AbstractContextManager:
    """Give a local submitit job the command's GPUs back, and return a lock to hold while it runs.

    The jobs all start at once, and a default KV pool takes most of a GPU. So they take turns,
    unless the pool's size is given.
    """
    if sweep is None or os.environ.get("SUBMITIT_EXECUTOR") != "local":
        return nullcontext()
    if not os.environ.get(_VISIBLE):  # Otherwise `gpus_per_node` has chosen some.
        os.environ[_VISIBLE] = os.environ.get(_NOTED, _ALL)
        if os.environ[_VISIBLE] == _ALL:
            del os.environ[_VISIBLE]
    import torch

    device, engine = str(config.get("device", "cpu")), config.get("engine", {})
    on_gpu = device != "cpu" and config.get("backend") != "cpu" and torch.cuda.is_available()
    if not on_gpu or engine.get("kv_tokens") or engine.get("memory_fraction"):
        return nullcontext()
    return FileLock(sweep / f".gpu{re.sub('[^0-9]', '', device) or 0}.lock")
