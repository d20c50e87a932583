"""Hydra's multirun, seen from the command line and from inside one of its jobs."""

import re
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path

import yaml
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.types import RunMode

from ecusum_fast.errors import UsageError
from ecusum_fast.evaluation.jobs.folder import SWEEP_LISTING, sole_writer
from ecusum_fast.evaluation.jobs.job import CONTROL_KEYS
from ecusum_fast.traces.storage.configs import CONFIG

_MULTIRUN = "-m", "--multirun"
_LOADS_A_MODEL = re.compile(r"\+*(model|precision|backend|device|executor)[.=]")
_CONTROL = *CONTROL_KEYS, "calibration", "auto_calibration", "control"
_TAKES_TEXT = re.compile(
    r"\+*(prompts?|names?|by|out|traces|runs|samples|tokenizer|calibration|sampling\.stop"
    r"|prompting\.(system|template)|model\.(path|revision|file|config|adapter)|policy\.(marker|words)"
    r"|rescue(\.(path|revision|file|remote_model))?|detector\.(like|lengths)"
    r"|exit\.words|words|data\.(path|subset|split|sheet|\w+_column))="
)
# Hydra reads these as numbers or truth values. The first alternatives skip what is in quotes.
_NOT_TEXT = re.compile(
    r"""'(?:\\.|[^'])*'|"(?:\\.|[^"])*"|(?<=[=\[,:])\s*"""
    r"([-+]?(?:\d[\d_]*\.?[\d_]*|\.\d[\d_]*)(?:e[-+]?\d+)?|[-+]?(?:inf|nan)|true|false)"
    r"\s*(?=[,\]}]|$)",
    re.IGNORECASE,
)


def _accepted(override: str) -> str:
    """Keep text as it was typed, and let any name be a template's argument.

    `sampling` is a group that needs no plus, and nor does a key of an arm that is a control.
    """
    if _TAKES_TEXT.match(override) and "${" not in override:
        override = _NOT_TEXT.sub(lambda found: f"'{found[1]}'" if found[1] else found[0], override)
    override = re.sub(r"^\+?(?=prompting\.template_args[.=])", "++", override)
    override = re.sub(r"^(?=arms\.(?:commit|guard|paper|mgtb|rescue)\.\w+\.)", "++", override)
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
    if ((out := Path(str(getattr(value, "text", value)))) / CONFIG).exists():
        raise UsageError(f"'{out}' holds a run, and no sweep. Choose another out=.")
    return sole_writer(out)


def task_overrides() -> list[str]:
    """Return the overrides of the job that is running."""
    return list(HydraConfig.get().overrides.task)


def sweep_folder() -> Path | None:
    config = HydraConfig.get()
    return Path(config.sweep.dir) if config.mode == RunMode.MULTIRUN else None


def varies_control(sweep: Path) -> bool:
    """Tell whether two jobs can share a vanilla run. Optuna lists no axes, so assume they can."""
    listing = sweep / SWEEP_LISTING
    hydra = yaml.safe_load(listing.read_text())["hydra"] if listing.exists() else None
    if hydra is None or hydra["sweeper"].get("params"):
        return True
    overrides = OverridesParser.create().parse_overrides(hydra["overrides"]["task"])
    return any(o.is_sweep_override() and o.key_or_group.startswith(_CONTROL) for o in overrides)
