"""Batched e-CUSUM decoding. Names load on first use, so offline work imports no model code."""

import importlib
from typing import TYPE_CHECKING, Any

from ecusum_fast.kernels.support.openmp import shorten_spin

if TYPE_CHECKING:
    from ecusum_fast.cli.functions import audit, calibrate, compare, evaluate
    from ecusum_fast.decoder import Decoder
    from ecusum_fast.errors import UsageError
    from ecusum_fast.monitor.replaying import replay
    from ecusum_fast.tasks.grading.grader import grade
    from ecusum_fast.traces.store import read_traces
    from ecusum_fast.traces.trace import Trace

__version__ = "0.1.0"

PUBLIC_NAMES = {
    "ecusum_fast": "Decoder Trace UsageError audit calibrate compare evaluate grade read_traces "
    "replay",
    "ecusum_fast.policies": "Action Block Policy Progress",
    "ecusum_fast.monitor.detectors": "Detector Incremental Cycle ECusum EProcess EntropyRatio "
    "Length Martingale Positional Redundancy ShiryaevRoberts",
    "ecusum_fast.recipe": "Recipe",
    "ecusum_fast.settings": "Sampling",
    "ecusum_fast.scheduling.sequence": "Request",
}
"""These are the names that the manual shows, by module. Any other may move in any release."""

_HOMES = {
    "Decoder": "decoder",
    "Trace": "traces.trace",
    "UsageError": "errors",
    "audit": "cli.functions",
    "calibrate": "cli.functions",
    "compare": "cli.functions",
    "evaluate": "cli.functions",
    "grade": "tasks.grading.grader",
    "read_traces": "traces.store",
    "replay": "monitor.replaying",
}
__all__ = [*_HOMES]

shorten_spin()


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
