"""Hydra's multirun, seen from the command line and from inside one of its jobs."""

import re
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path

import yaml
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.types import RunMode

from ecusum_fast.evaluation.folder import sole_writer

_MULTIRUN = "-m", "--multirun"
_LOADS_A_MODEL = re.compile(r"\+*(model|precision|backend|device|executor)[.=]")
_CONTROL = (
    "detector",
    "policy",
    "score",
    "calibration",
    "auto_calibration",
    "control",
    "reasoning",
    "exit",
)


def _accepted(override: str) -> str:
    """Any name may be a template's argument, and `sampling` is a group that needs no plus."""
    override = re.sub(r"^\+?(?=prompting\.template_args[.=])", "++", override)
    return re.sub(r"^\+(?=sampling=\w)", "", override)


def arrange(arguments: list[str]) -> list[str]:
    """Hydra wants its overrides in one run, and users put -m among them. In a sweep the first
    override varies slowest, so those that load a model go first and each is loaded once."""
    flags = [argument for argument in arguments if argument in _MULTIRUN]
    rest = [argument for argument in arguments if argument not in _MULTIRUN]
    overrides = [argument for argument in rest if "=" in argument and not argument.startswith("-")]
    overrides.sort(key=lambda override: not _LOADS_A_MODEL.match(override))
    others = [argument for argument in rest if argument not in overrides]
    return [*flags, *map(_accepted, overrides), *others]


def sweep_lock(arguments: list[str]) -> AbstractContextManager:
    """Jobs lock their own folders; this keeps a second sweep from taking those not yet begun."""
    outs = [
        argument for argument in arguments if argument.startswith("out=") and "$" not in argument
    ]
    if not outs or not set(_MULTIRUN) & set(arguments):
        return nullcontext()
    (override,) = OverridesParser.create().parse_overrides(outs[-1:])
    value = override.value()
    return sole_writer(Path(str(getattr(value, "text", value))))


def sweep_folder() -> Path | None:
    config = HydraConfig.get()
    return Path(config.sweep.dir) if config.mode == RunMode.MULTIRUN else None


def varies_control(sweep: Path) -> bool:
    """Whether any two jobs can share a vanilla run. Optuna leaves no list of axes: assume so."""
    listing = sweep / "multirun.yaml"
    hydra = yaml.safe_load(listing.read_text())["hydra"] if listing.exists() else None
    if hydra is None or hydra["sweeper"].get("params"):
        return True
    overrides = OverridesParser.create().parse_overrides(hydra["overrides"]["task"])
    return any(o.is_sweep_override() and o.key_or_group.startswith(_CONTROL) for o in overrides)
