"""Hydra's hook around a sweep. It checks every cell before the first one is decoded."""

import itertools
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf

from ecusum_fast.cli.cells import assign_folders, forget_folders
from ecusum_fast.cli.display import print_table
from ecusum_fast.cli.jobs import Preflight
from ecusum_fast.cli.overrides import Refusal
from ecusum_fast.cli.search import is_search, prepare_search, print_best_trial
from ecusum_fast.errors import UsageError
from ecusum_fast.evaluation.analysis.comparison import compare_groups
from ecusum_fast.evaluation.analysis.labels import headline
from ecusum_fast.evaluation.analysis.runs import group_arms, name_arms, shared_baselines
from ecusum_fast.evaluation.analysis.sweep import finished_cells
from ecusum_fast.evaluation.jobs.sharing import want_plain_scores

_CHANGES = "accuracy_difference", "token_overhead"


def _values(override: Override) -> list[str]:
    """Return an axis's values, or an interval's two ends. No trial lands on a float's end."""
    key = override.get_key_element()
    sweep: Any = override.value()
    if override.is_interval_sweep():
        inset = (sweep.end - sweep.start) * 1e-9
        whole = isinstance(sweep.start, int) and isinstance(sweep.end, int)
        ends = (sweep.start, sweep.end) if whole else (sweep.start + inset, sweep.end - inset)
        return [f"{key}={end}" for end in ends]
    if override.is_sweep_override():
        return [f"{key}={value}" for value in override.sweep_string_iterator()]
    return [override.input_line or key]


def _cells(config: DictConfig) -> Iterator[tuple[list[str], list[str]]]:
    """Return each cell's overrides, and which are swept. A search tries an axis at a time."""
    params = config.hydra.sweeper.get("params") or {}
    lines = [*(f"{key}={value}" for key, value in params.items()), *config.hydra.overrides.task]
    parsed = OverridesParser.create().parse_overrides(lines)
    axes = list({override.get_key_element(): _values(override) for override in parsed}.values())
    cells: Any = itertools.product(*axes)
    if is_search(config):
        first = [axis[0] for axis in axes]
        turns = ((i, value) for i, axis in enumerate(axes) for value in axis[1:])
        cells = [first, *([*first[:i], value, *first[i + 1 :]] for i, value in turns)]
    for cell in cells:
        yield list(cell), [line for line, axis in zip(cell, axes, strict=True) if len(axis) > 1]


def _check(config: DictConfig) -> Preflight:
    loader, preflight = GlobalHydra.instance().config_loader(), Preflight()
    for overrides, swept in _cells(config):
        try:
            cell = loader.load_sweep_config(config, overrides)
            keys: Any = [key for key in cell if key not in ("hydra", "out")]
            values: Any = OmegaConf.to_container(OmegaConf.masked_copy(cell, keys), resolve=True)
            preflight.check(values, overrides, Path(config.hydra.sweep.dir))
        except UsageError as error:
            raise UsageError(
                f"in the cell {' '.join(swept)}: {error}" if swept else error
            ) from None
    return preflight


def _print_grid(sweep: Path) -> None:
    """Print one table of all the finished cells of an evaluation, each against vanilla."""
    cells = [run for run in finished_cells(sweep) if run.summary["command"] == "eval"]
    if len(arms := group_arms([*shared_baselines(sweep, cells), *cells])) < 2:
        return
    name_arms(arms)
    rows = compare_groups(arms)
    changes = [key for key in _CHANGES if any(row.get(key) for row in rows)]
    print("The whole sweep. Each change is against the last row above it that has none.")
    keys = "name", *headline(rows), *changes
    print_table([{key: row.get(key) for key in keys} for row in rows])


class SweepPlanner(Callback):
    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        try:
            preflight, sweep = _check(config), Path(config.hydra.sweep.dir)
            cells = preflight.cells
            if preflight.wants_plain_scores:
                want_plain_scores(sweep)
            forget_folders(sweep)
            if is_search(config):
                prepare_search(config)
            elif cells and not any("hydra.sweep.subdir" in o for o in config.hydra.overrides.hydra):
                assign_folders(sweep, cells)
        except Exception as error:  # Hydra would turn it into a warning, and go on.
            raise Refusal(error) from None

    def on_multirun_end(self, config: DictConfig, **kwargs: Any) -> None:
        if is_search(config):
            print_best_trial(config)
        else:
            with suppress(UsageError):  # Cells that cannot be paired have each had their table.
                _print_grid(Path(config.hydra.sweep.dir))
