"""PyTorch's OpenMP runtime, and the user's settings for it. Importing this imports no PyTorch."""

import os
import sys

# GNU's default spins for several milliseconds, on the very core that a late thread needs.
SHORT_SPIN = "GOMP_SPINCOUNT", "2000"
_WAITING = "OMP_WAIT_POLICY", "GOMP_SPINCOUNT"
_PLACING = "OMP_PROC_BIND", "OMP_PLACES", "GOMP_CPU_AFFINITY", "OMP_THREAD_LIMIT"
_INTEL = "KMP_BLOCKTIME", "KMP_AFFINITY"


def _set_by_user(names: tuple[str, ...]) -> bool:
    """A parent process of ours passes its default on, and that is no choice of the user's."""
    return any(os.environ.get(name) and (name, os.environ[name]) != SHORT_SPIN for name in names)


USER_TUNED = _set_by_user(_WAITING + _PLACING + _INTEL)
"""The user has said how threads wait or where they run, so kernels run on OpenMP's threads."""


def shorten_spin() -> None:
    """The runtime reads its settings as PyTorch loads, so later this would change nothing."""
    if "torch" not in sys.modules and not _set_by_user(_WAITING):
        os.environ.setdefault(*SHORT_SPIN)


def spins_long() -> bool:
    return not any(map(os.environ.get, _WAITING))
