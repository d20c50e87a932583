"""The commands as functions. Each takes the command's keys, and returns its JSON file."""

import importlib
import os
import secrets
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib import resources
from pathlib import Path
from typing import Any

import hydra
from hydra.core.global_hydra import GlobalHydra
from omegaconf import OmegaConf
from pydantic_core import from_json, to_json

from ecusum_fast.cli.main import CONFIGS
from ecusum_fast.cli.overrides import explained
from ecusum_fast.cli.sweeps import arrange
from ecusum_fast.errors import UsageError, unknown
from ecusum_fast.evaluation.jobs.executors import release_executor
from ecusum_fast.evaluation.jobs.job import flatten
from ecusum_fast.tasks.problems.sources import reading_once

_PACKAGE = CONFIGS.removeprefix("pkg://")
_OPEN_ENDED = "prompting.template_args"  # Any key may stand below it.


@contextmanager
def _own_hydra() -> Iterator[None]:
    """The caller may be a Hydra program itself, whose state is put back afterwards."""
    theirs = GlobalHydra.instance().hydra
    GlobalHydra.instance().clear()
    try:
        with hydra.initialize_config_module(_PACKAGE, version_base="1.3"):
            yield
    finally:
        GlobalHydra.instance().hydra = theirs


def _plain(value: Any) -> Any:
    """Return the value as a config would hold it."""
    if isinstance(value, Mapping):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    if callable(value):
        if "<" in (name := getattr(value, "__qualname__", "<")):
            raise UsageError(
                "a run stores its grader's name, so define that at a module's top level"
            )
        return f"{value.__module__}:{name}"
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _group_choice(key: str, value: Any) -> str | None:
    """Return the override if the key chooses one of a group's files, as `data="gsm8k"` does."""
    group = resources.files(_PACKAGE) / key.removesuffix(".name").removesuffix("_name")
    return f"{group.name}={value}" if isinstance(value, str) and group.is_dir() else None


def _set(config: dict[str, Any], key: str, value: Any) -> str:
    """Set a dotted key, in which an underscore may stand for a dot. Return its proper name."""
    known = {name.replace(".", "_"): name for name in flatten(config)}
    spelling = key.replace(".", "_")
    if spelling.startswith(_OPEN_ENDED.replace(".", "_") + "_"):
        key = f"{_OPEN_ENDED}.{key[len(_OPEN_ENDED) + 1 :]}"
    elif spelling.removesuffix("_") in known:
        key = known[spelling.removesuffix("_")]
    else:
        raise unknown("setting", key, known.values())
    *groups, leaf = key.split(".")
    for group in groups:
        config = config.setdefault(group, {})
    config[leaf] = value
    return key


def _call(command: str, overrides: tuple[str, ...], keys: Mapping[str, Any]) -> dict[str, Any]:
    values = flatten(_plain(keys))
    choices = {key: choice for key in values if (choice := _group_choice(key, values[key]))}
    arguments = arrange([*overrides, *choices.values()])
    if not any(argument.startswith("out=") for argument in arguments):
        stamp = f"{time.strftime('%Y%m%d-%H%M%S')}-{secrets.token_hex(3)}"
        arguments.append(f"out=runs/{command}-{stamp}")
    with explained(command, arguments), reading_once():
        with _own_hydra():
            config: Any = OmegaConf.to_container(hydra.compose(command, arguments), resolve=True)
        # Set here, text needs no quotes, and Hydra reads nothing into it.
        named = [f"{_set(config, key, values[key])}=" for key in values if key not in choices]
        if missing := [key for key, value in flatten(config).items() if value == "???"]:
            raise UsageError(f"`{command}` needs {missing[0]}=...")
        out, _ = Path(config.pop("out")).expanduser(), config.pop("command")
        module = importlib.import_module(f"ecusum_fast.cli.commands.{command}")
        try:
            return from_json(to_json(module.result(config, out, [*arguments, *named])))
        finally:
            release_executor()


def evaluate(*overrides: str, **keys: Any) -> dict[str, Any]:
    """Run `eval`, and return its `summary.json`.

    A key is an override as on the command line, or a keyword: `data={"limit": 9}` and
    `data_limit=9` both mean `data.limit=9`.
    """
    return _call("eval", overrides, keys)


def calibrate(*overrides: str, **keys: Any) -> dict[str, Any]:
    """Run `calibrate`, and return its `calibration.json`. Keys are given as to `evaluate`."""
    return _call("calibrate", overrides, keys)


def compare(*overrides: str, **keys: Any) -> dict[str, Any]:
    """Run `compare`, and return its `summary.json`. Keys are given as to `evaluate`."""
    return _call("compare", overrides, keys)


def audit(*overrides: str, **keys: Any) -> dict[str, Any]:
    """Run `audit`, and return its `audit.json`. Keys are given as to `evaluate`."""
    return _call("audit", overrides, keys)
