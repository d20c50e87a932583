"""Released import paths of modules that live elsewhere now. Both names give one module."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

HOMES = {
    "ecusum_fast.analysis.calibration_file": "ecusum_fast.evaluation.calibration_file",
    "ecusum_fast.analysis.corpus": "ecusum_fast.evaluation.corpus",
    "ecusum_fast.data.json_records": "ecusum_fast.reading.json_records",
    "ecusum_fast.data.text": "ecusum_fast.reading.text",
    "ecusum_fast.engine.diagnosis": "ecusum_fast.doctor",
    "ecusum_fast.engine.engine": "ecusum_fast.startup",
    "ecusum_fast.engine.probes": "ecusum_fast.checks.probes",
    "ecusum_fast.engine.self_check": "ecusum_fast.checks.self_check",
}


class _Redirect:
    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in HOMES else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """The default, which `exec_module` replaces."""

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(HOMES[module.__name__])


def redirect_imports() -> None:
    sys.meta_path.append(_Redirect())
