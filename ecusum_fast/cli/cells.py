"""The folder of each cell of a sweep. A cell that was begun is found again by its settings."""

import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig

from ecusum_fast.evaluation.jobs import folder
from ecusum_fast.evaluation.jobs.held_out import AutoCalibration, asked_for, was_asked_for
from ecusum_fast.evaluation.jobs.job import Job, comparable, flatten
from ecusum_fast.traces.storage import configs
from ecusum_fast.traces.storage.formats import read_document, write_document
from ecusum_fast.traces.store import TraceStore

_FOLDERS = ".cells.json"  # the folder of each of Hydra's job numbers, in the latest launch
Cell = dict[str, Any]
"""A cell's settings by their dotted keys, as they were before any automatic calibration."""


def planned_cell(job: Job, automatic: AutoCalibration | None) -> Cell:
    asked = asked_for(job, automatic) if automatic else {}
    return flatten(comparable(job.record(job.items()) | asked))


def _begun_cells(sweep: Path) -> dict[str, Cell]:
    paths = (path for path in sorted(sweep.glob("[0-9]*")) if TraceStore(path).is_begun)
    return {
        path.name: flatten(comparable(configs.read_config(path) | was_asked_for(path)))
        for path in paths
    }


def _varying(cells: Sequence[Cell]) -> set[str]:
    keys = {key for cell in cells for key in cell}
    return {key for key in keys if len({repr(cell.get(key)) for cell in cells}) > 1}


def assign_folders(sweep: Path, planned: Sequence[Cell]) -> None:
    """Give each planned cell the folder that holds it, or else the first that is free.

    A sweep may gain values. A setting that none of its cells varies may not change.
    """
    begun = _begun_cells(sweep)
    swept = _varying(planned) | _varying([*begun.values()])
    if begun:
        first = next(iter(begun.values()))
        fixed = ({k: v for k, v in c.items() if k not in swept} for c in (first, planned[0]))
        folder.require_equal(sweep, *fixed)
    names, unclaimed = [], dict(begun)
    free = (name for name in map(str, itertools.count()) if name not in begun)
    for cell in planned:
        axes = swept - {"format_version", "rules"}
        alike = (
            name
            for name, other in unclaimed.items()
            if ("fits_alarm" in cell) == ("fits_alarm" in other)
            and all(cell[key] == other[key] for key in axes & cell.keys() & other.keys())
        )
        names.append(next(alike, None) or next(free))
        unclaimed.pop(names[-1], None)
    write_document(sweep / _FOLDERS, {"folders": names})


def forget_folders(sweep: Path) -> None:
    """Leave each job in the folder that Hydra gives it."""
    (sweep / _FOLDERS).unlink(missing_ok=True)


def cell_folder(given: Path) -> Path:
    """Return the folder of the job that is running, to which Hydra gave that one."""
    if not (listing := given.parent / _FOLDERS).exists():
        return given
    return given.with_name(read_document(listing)["folders"][int(HydraConfig.get().job.num)])
