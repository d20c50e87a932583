"""One HTML file for runs, a sweep or a study."""

from pathlib import Path
from typing import Any

from pydantic import Field

from ecusum_fast.control.calibration.file import Calibration
from ecusum_fast.evaluation.reports.gathering import gather
from ecusum_fast.evaluation.reports.page import write_report
from ecusum_fast.settings.base import Settings


class _Report(Settings):
    runs: str | list[str] = Field(min_length=1)
    names: list[str] | None
    calibration: str | None
    max_traces: int = Field(ge=0)


def run(config: dict[str, Any], out: Path) -> None:
    settings = _Report.parse(config)
    material = gather(
        [settings.runs] if isinstance(settings.runs, str) else settings.runs, settings.names
    )
    if settings.calibration:
        material.calibrations[settings.calibration] = Calibration(settings.calibration).document
    print(write_report(material, out, settings.max_traces))
