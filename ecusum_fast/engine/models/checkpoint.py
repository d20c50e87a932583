"""Keep a checkpoint out of memory: transformers maps its files, and we read each weight once."""

import ctypes
import json
import mmap
import sys
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil
import torch
from safetensors import safe_open

_FLOATS = {"F32": torch.float32, "F16": torch.float16, "BF16": torch.bfloat16}


def _weight_files(source: str, revision: str | None, name: str) -> list[str] | None:
    """Return the file of that name, or all the shards that its index lists."""
    from transformers.utils import cached_file

    def find(file: str) -> Any:
        with suppress(OSError):
            return cached_file(source, file, revision=revision)

    if whole := find(name):
        return [whole]
    if index := find(f"{name}.index.json"):
        files = list(map(find, set(json.loads(Path(index).read_bytes())["weight_map"].values())))
        return None if None in files else files
    return None


def stored_dtype(source: str, revision: str | None) -> torch.dtype | None:
    """Return the one type of all the weights in a safetensors checkpoint, or None.

    In any other type, transformers would convert the whole model before we had placed any of it.
    The config's `dtype` is not asked, since it need not be true.
    """
    kinds = set()
    for path in _weight_files(source, revision, "model.safetensors") or ():
        with safe_open(path, framework="pt") as file:
            kinds |= {file.get_slice(name).get_dtype() for name in file.keys()}  # noqa: SIM118
    kinds -= {"BOOL", "U8", "I32", "I64"}
    return _FLOATS.get(kinds.pop()) if len(kinds) == 1 else None


def map_tensors(source: str, revision: str | None) -> dict[str, torch.Tensor]:
    """Map a checkpoint's tensors, unread. AutoGPTQ names its one file after its settings."""
    files = _weight_files(source, revision, "model.safetensors")
    files = files or _weight_files(source, revision, "pytorch_model.bin")
    own = [str(p) for p in Path(source).glob("*.safetensors") if not p.name.startswith("adapter_")]
    if not files and (len(own) != 1 or "-of-" in Path(own[0]).name):
        raise FileNotFoundError("there is no model.safetensors, or one of its shards is missing")
    tensors: dict[str, torch.Tensor] = {}
    for path in files or own:
        if path.endswith(".bin"):
            tensors |= torch.load(path, map_location="cpu", mmap=True, weights_only=True)
        else:
            with safe_open(path, framework="pt") as file:
                tensors |= {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
    return tensors


def page_releaser() -> Callable[[Iterable[Any]], None]:
    """Return a function that takes tensors' or arrays' pages out of this process's resident memory.

    It touches only files that are mapped and unchanged now, so a later read finds the same values.
    """
    if sys.platform != "linux":
        return lambda tensors: None
    ranges = [
        [int(address, 16) for address in mapping.addr.split("-")]
        for mapping in psutil.Process().memory_maps(grouped=False)
        if mapping.path.startswith("/") and not mapping.anonymous and not mapping.swap
    ]
    library = ctypes.CDLL(None)
    madvise, trim = library.madvise, getattr(library, "malloc_trim", lambda _: 0)
    madvise.argtypes = ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int

    def release(tensors: Iterable[Any]) -> None:
        for tensor in tensors:
            start = tensor.data_ptr() if torch.is_tensor(tensor) else tensor.ctypes.data
            end = start + tensor.nbytes
            if any(low <= start and end <= high for low, high in ranges):
                start -= start % mmap.PAGESIZE
                madvise(start, end - start, mmap.MADV_DONTNEED)
        trim(0)  # glibc would keep the freed copies that converting a layer leaves.

    return release


def copy_out(
    tensor: torch.Tensor, dtype: torch.dtype, release: Callable[[Iterable[Any]], None]
) -> torch.Tensor:
    """Copy it in that type. A mapped tensor's pages leave memory as they are read."""
    copy = torch.empty(tensor.shape, dtype=dtype, device="cpu")
    step = 1 + (1 << 23) // tensor[0].numel()
    for source, target in zip(tensor.detach().split(step), copy.split(step), strict=True):
        target.copy_(source)
        release([source])
    return copy
