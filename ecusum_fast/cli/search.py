"""Hydra's Optuna sweeper: its direction, its storage and its result."""

import itertools
import logging
from pathlib import Path

import yaml
from omegaconf import DictConfig, read_write

from ecusum_fast.cli.jobs import OBJECTIVES
from ecusum_fast.errors import UsageError, first_line
from ecusum_fast.evaluation.analysis.labels import show

logger = logging.getLogger(__name__)


def is_search(config: DictConfig) -> bool:
    return "optuna" in config.hydra.sweeper._target_.lower()


def _open_storage(url: str) -> None:
    import optuna

    try:
        optuna.storages.get_storage(url)
    except Exception as error:  # Each database's driver has errors of its own.
        raise UsageError(f"cannot open hydra.sweeper.storage: {first_line(error)}") from error


def prepare_search(config: DictConfig) -> None:
    """Optuna minimises unless it is told otherwise."""
    hydra, given = config.hydra, " ".join(config.hydra.overrides.hydra)
    if "objective" not in config:
        raise UsageError("a search needs a figure to optimise, and only `eval` has one")
    with read_write(hydra):
        if "hydra.sweeper.direction=" not in given and OBJECTIVES[config.objective] == "maximize":
            hydra.sweeper.direction = "maximize"
        direction = getattr(hydra.sweeper.direction, "name", hydra.sweeper.direction)
        logger.info("The search will %s %s", direction, config.objective)
        if isinstance(hydra.sweeper.storage, str):
            (out := Path(hydra.sweep.dir)).mkdir(parents=True, exist_ok=True)
            _open_storage(hydra.sweeper.storage)
            # A stored study goes on with new trials, which Hydra numbers from 0 again.
            if (out / "0").exists() and "hydra.sweep.subdir=" not in given:
                turn = next(n for n in itertools.count(2) if not (out / f"{n}-0").exists())
                hydra.overrides.hydra.append(f"hydra.sweep.subdir='{turn}-${{hydra.job.num}}'")


def print_best_trial(config: DictConfig) -> None:
    best = yaml.safe_load(Path(config.hydra.sweep.dir, "optimization_results.yaml").read_text())
    settings = " ".join(f"{key}={value}" for key, value in best["best_params"].items())
    value = show(config.objective, best["best_value"])
    print(f"Best trial: {config.objective} is {value} at {settings}")
