"""Batched e-CUSUM decoding. Names load on first use, so offline work imports no model code."""

import importlib
from typing import TYPE_CHECKING, Any

from ecusum_fast.kernels.support.openmp import shorten_spin

if TYPE_CHECKING:
    from ecusum_fast.decoder import Decoder
    from ecusum_fast.errors import UsageError
    from ecusum_fast.grading.grader import grade
    from ecusum_fast.monitor.replaying import replay
    from ecusum_fast.traces.store import read_traces
    from ecusum_fast.traces.trace import Trace

__version__ = "0.1.0"
__all__ = ["Decoder", "Trace", "UsageError", "grade", "read_traces", "replay"]

_HOMES = {
    "Decoder": "decoder",
    "Trace": "traces.trace",
    "UsageError": "errors",
    "grade": "grading.grader",
    "read_traces": "traces.store",
    "replay": "monitor.replaying",
}

shorten_spin()


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
