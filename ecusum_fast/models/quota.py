"""A container's CPU quota, which PyTorch's count of threads ignores."""

import logging
import math
import os
from contextlib import suppress
from functools import cache
from pathlib import Path

import psutil
import torch

logger = logging.getLogger(__name__)


def _limit(group: Path) -> float:
    with suppress(OSError, ValueError):  # No limit is "max" in version 2 and -1 in version 1.
        names = (
            ["cpu.max"]
            if (group / "cpu.max").exists()
            else ["cpu.cfs_quota_us", "cpu.cfs_period_us"]
        )
        quota, period = map(int, " ".join((group / name).read_text() for name in names).split())
        if quota > 0:
            return quota / period
    return math.inf


def cpu_quota(root: Path = Path("/")) -> float:
    """In cores: the tightest limit on this process's control group or on one above it."""
    limits = [math.inf]
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers or "cpu" in controllers.split(","):
                group = Path(name.lstrip("/"))
                mount = root / "sys/fs/cgroup" / ("cpu" if controllers else "")
                limits += [_limit(mount / level) for level in (group, *group.parents)]
    return min(limits)


@cache
def respect_cpu_quota() -> None:
    """Once, lower PyTorch's default to the quota. A count that the user has chosen stays."""
    if os.environ.get("OMP_NUM_THREADS") or os.environ.get("MKL_NUM_THREADS"):
        return
    quota, threads = cpu_quota(), torch.get_num_threads()
    if quota <= threads - 1:
        cores = min(psutil.cpu_count(logical=False) or 1, len(os.sched_getaffinity(0)))
        if threads >= cores:
            torch.set_num_threads(math.ceil(quota))
            logger.info("The CPU quota is %g cores: using %d threads", quota, math.ceil(quota))
