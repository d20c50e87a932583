"""Released import paths of modules that live elsewhere now. Both names give one module."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_MOVES = {
    "analysis.calibration_file": "calibration.writing",
    "analysis.corpus": "calibration.corpus",
    "calibrations": "calibration.file",
    "checks": "engine.checks",
    "checks.probes": "engine.checks.probes",
    "checks.self_check": "engine.checks.self_check",
    "controls": "compat.controls",
    "data.json_records": "reading.json_records",
    "data.text": "reading.text",
    "doctor": "cli.diagnosis",
    "engine.batch": "scheduling.batch",
    "engine.boundaries": "control.boundaries",
    "engine.controller": "control.controller",
    "engine.diagnosis": "cli.diagnosis",
    "engine.drafting": "engine.drafts.drafting",
    "engine.engine": "engine.startup",
    "engine.guessing": "engine.drafts.guessing",
    "engine.pages": "scheduling.pages",
    "engine.probes": "engine.checks.probes",
    "engine.scheduler": "scheduling.scheduler",
    "engine.self_check": "engine.checks.self_check",
    "engine.sequence": "compat.sequence",
    "engine.stops": "control.stops",
    "evaluation.automatic": "evaluation.held_out",
    "evaluation.calibration_file": "calibration.writing",
    "evaluation.corpus": "calibration.corpus",
    "evaluation.migration": "storage.migration",
    "files": "storage.files",
    "formats": "storage.formats",
    "labels": "analysis.labels",
    "limits": "reading.limits",
    "messages": "reading.messages",
    "monitor.calibration": "compat.monitor_calibration",
    "monitor.validation": "calibration.validation",
    "moved": "compat.moved",
    "presets": "settings.presets",
    "serving.reasoning": "reasoning.text",
    "startup": "engine.startup",
    "versions": "storage.versions",
}
HOMES = {f"ecusum_fast.{old}": f"ecusum_fast.{new}" for old, new in _MOVES.items()}


class _Redirect:
    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in HOMES else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """The default, which `exec_module` replaces."""

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(HOMES[module.__name__])


def redirect_imports() -> None:
    """First in line, or a moved package's modules would be found in it and loaded twice."""
    sys.meta_path.insert(0, _Redirect())
