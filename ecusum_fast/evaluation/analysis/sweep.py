"""One table of all the cells of a sweep."""

from pathlib import Path
from typing import Any

from filelock import FileLock

from ecusum_fast.evaluation.analysis.labels import COUNTS, at_k_columns
from ecusum_fast.evaluation.analysis.runs import Run, differing_settings
from ecusum_fast.evaluation.jobs.summary import METRICS
from ecusum_fast.traces.storage import configs
from ecusum_fast.traces.storage.files import write_csv

CELLS = "cells.csv"
_FIGURES = "generated_tokens", "decode_seconds", "tokens_per_second", "timing_reuses_work"


def _vote_columns(run: Run) -> dict[str, Any]:
    keys = ("accuracy", "mean_samples", "mean_tokens") if run.vote.is_on else ()
    return {f"vote_{key}": run.summary["vote"][key] for key in keys}


def finished_cells(sweep: Path) -> list[Run]:
    finished = (path.parent for path in sweep.glob(f"*/{configs.SUMMARY}"))
    paths = sorted(finished, key=lambda path: path.name.zfill(12))
    return [Run(path) for path in paths if (path / "traces").is_dir()]


def write_cells(sweep: Path) -> None:
    """Write a row for each finished job. Each job calls it, so it is current after a kill."""
    with FileLock(sweep / ".cells.lock"):
        runs = finished_cells(sweep)
        always = "policy.name", "detector.mu0", "detector.lambda"
        keys = list(dict.fromkeys([*always, *differing_settings([run.settings for run in runs])]))
        figures = "seed", "n", *METRICS, *COUNTS, *_FIGURES, "wall_seconds"
        sampled = [at_k_columns(run.summary) | _vote_columns(run) for run in runs]
        extra = list(dict.fromkeys(name for columns in sampled for name in columns))
        table: list[list[Any]] = [["job", *keys, *figures, *extra]]
        for run, columns in zip(runs, sampled, strict=True):
            row = [run.path.name, *map(run.settings.get, keys), *map(run.summary.get, figures)]
            table.append([*row, *map(columns.get, extra)])
        write_csv(sweep / CELLS, table)
