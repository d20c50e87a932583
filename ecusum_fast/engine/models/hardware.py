"""Settle `auto`: the device, the back end and the precision. Also, how much memory is free."""

import importlib.util
import logging
import os
import platform
from functools import cache
from pathlib import Path

import joblib
import psutil
import torch

from ecusum_fast.engine.models.families import family_of
from ecusum_fast.engine.models.gpu_setup import require_triton_tools, why_no_gpu
from ecusum_fast.errors import UsageError, first_line
from ecusum_fast.settings import Backend, Precision

logger = logging.getLogger(__name__)

DTYPES = {"fp16": torch.float16, "bf16": torch.bfloat16, "fp32": torch.float32}


@cache
def respect_cpu_quota() -> None:
    """Once, lower PyTorch's default threads to a container's quota, unless the user has chosen."""
    if os.environ.get("OMP_NUM_THREADS") or os.environ.get("MKL_NUM_THREADS"):
        return
    allowed, default = joblib.cpu_count(), psutil.cpu_count(logical=False) or 1
    if hasattr(os, "sched_getaffinity"):
        default = min(default, len(os.sched_getaffinity(0)))
    if torch.get_num_threads() >= max(default, allowed + 1):
        torch.set_num_threads(allowed)
        logger.info("The CPU quota allows %d threads", allowed)


def choose_device(name: str, backend: Backend) -> torch.device:
    respect_cpu_quota()
    if name == "auto":
        name = "cuda" if backend != "cpu" and torch.cuda.is_available() else "cpu"
        if name == "cpu" and backend != "cpu" and (reason := why_no_gpu()):
            logger.warning("running on the CPU: %s", reason)
    try:
        device = torch.empty(0, device=name).device
    except (RuntimeError, AssertionError, ImportError) as error:
        unseen = name.startswith("cuda") and not torch.cuda.is_available()
        reason = (unseen and why_no_gpu()) or first_line(error)
        raise UsageError(f"device={name} is not available: {reason}") from None
    if backend == "cpu" and device.type != "cpu":
        raise UsageError(f"backend=cpu cannot run on device={name}")
    return device


def choose_backend(backend: Backend, device: torch.device) -> str:
    has_triton = importlib.util.find_spec("triton") is not None
    if backend == "triton" and not has_triton:
        raise UsageError("backend=triton needs Triton, whose wheels are for Linux only")
    if backend == "triton" and device.type == "cpu":
        logger.warning("backend=triton without a GPU runs in Triton's interpreter, which is slow")
    if backend in ("auto", "triton") and device.type == "cuda" and has_triton:
        require_triton_tools(device)
        return "triton"
    if backend != "auto":
        return backend
    if device.type == "cpu":
        return "cpu"
    logger.warning("no tuned kernels run on %s here: using the slow reference form", device)
    return "reference"


def has_bf16(device: torch.device) -> bool:
    """Tell whether a GPU multiplies BF16 itself. NVIDIA's do from Ampere on."""
    return device.type != "cuda" or torch.cuda.get_device_capability(device)[0] >= 8


def choose_dtype(
    precision: Precision,
    device: torch.device,
    backend: str,
    model_type: str,
    stored: torch.dtype | None = None,
) -> torch.dtype:
    """Return the type of the dense weights and of the cache. NF4 takes what `auto` would.

    `stored` is the type that the checkpoint states, if any.
    """
    if precision in DTYPES:
        return DTYPES[precision]
    family = family_of(model_type)
    if device.type != "cpu":
        if family.overflows_fp16:
            return torch.bfloat16
        usable = stored == torch.float32 or (stored == torch.bfloat16 and has_bf16(device))
        return stored if stored and usable else torch.float16
    return torch.bfloat16 if backend == "cpu" and not family.needs_fp32_logits else torch.float32


def free_memory(device: torch.device) -> int:
    """Return the bytes that can still be allocated, within any limit of a container."""
    if device.type == "cuda":
        torch.cuda.empty_cache()
        return torch.cuda.mem_get_info(device)[0]
    free = psutil.virtual_memory().available
    try:
        limit = int(Path("/sys/fs/cgroup/memory.max").read_text())
    except (OSError, ValueError):
        return free
    return max(0, min(free, limit - psutil.Process().memory_info().rss))


def describe_device(device: torch.device) -> str:
    if device.type == "cuda":
        return torch.cuda.get_device_name(device)
    name = platform.processor() or platform.machine()
    if (info := Path("/proc/cpuinfo")).exists():
        lines = (line for line in info.read_text().splitlines() if line.startswith("model name"))
        name = next(lines, name).split(": ")[-1]
    return f"{name}, {torch.get_num_threads()} threads, {torch.backends.cpu.get_cpu_capability()}"
