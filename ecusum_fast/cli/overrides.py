"""Put what Hydra and the system raise about a command line into the user's terms."""

import difflib
import errno
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import resources
from typing import Any

import hydra
import yaml
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf import OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from ecusum_fast.errors import UsageError, first_line, unknown

_QUOTES = (
    "Text with commas, brackets, '=' or non-ASCII characters needs inner quotes, as in "
    "\"prompt='Hello, wörld'\". To sweep over values, add -m."
)


class Refusal(BaseException):
    """Carries an error past Hydra, which rewords an `Exception` or makes a warning of it."""


def _known_keys(command: str, arguments: list[str]) -> list[str]:
    from ecusum_fast.evaluation.jobs.job import flatten

    groups = resources.files("ecusum_fast.settings.conf")
    pairs = [argument.partition("=") for argument in arguments]
    chosen = [
        f"{key}={value}" for key, _, value in pairs if (groups / key / f"{value}.yaml").is_file()
    ]
    for overrides in (chosen, []):
        with (
            suppress(HydraException),
            hydra.initialize_config_module("ecusum_fast.settings.conf", version_base="1.3"),
        ):
            config: Any = OmegaConf.to_container(hydra.compose(command, overrides))
            return list(dict.fromkeys([*flatten(config), *config]))
    return []


def _misspelt(key: str, command: str, arguments: list[str]) -> UsageError:
    keys = _known_keys(command, arguments)
    same_leaf = [known for known in keys if known.rpartition(".")[2] == key.rpartition(".")[2]]
    close = same_leaf or difflib.get_close_matches(key, keys, n=1)
    hint = f" Did you mean '{close[0]}'?" if close else ""
    return UsageError(f"unknown setting '{key}'.{hint} `ecusum-fast {command} --help` lists them.")


def _explain(error: HydraException, command: str, arguments: list[str]) -> UsageError:
    message = str(error)
    if isinstance(error, OverrideParseException) or "Ambiguous value" in message:
        subject = getattr(error, "override", None)
        cause = f"cannot parse '{subject}' as key=value" if subject else first_line(error)
        return UsageError(f"{cause}. {_QUOTES}")
    if isinstance(error, MissingConfigException) and error.options and error.missing_cfg_file:
        group, _, name = error.missing_cfg_file.partition("/")
        hint = " For any other model, set model.path=NAME." if group == "model" else ""
        return UsageError(f"{unknown(group, name, error.options)}{hint}")
    if match := re.match(r"Could not override '([^']+)'", message):
        return _misspelt(match.group(1), command, arguments)
    return UsageError(message.strip())


@contextmanager
def explained(command: str, arguments: list[str]) -> Iterator[None]:
    try:
        try:
            yield
        except Refusal as refusal:
            raise refusal.args[0] from None
    except HydraException as error:
        raise _explain(error, command, arguments) from error
    except MissingMandatoryValue as error:
        raise UsageError(f"`{command}` needs {error.full_key}=...") from error
    except OmegaConfBaseException as error:
        raise UsageError(f"{first_line(error)}. In text, write \\${{ for a literal ${{.") from error
    except yaml.YAMLError as error:
        raise UsageError(f"a config file is not valid YAML: {error}") from error
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            raise UsageError(
                f"the disk is full ({error.strerror}). What was saved before is intact. Make room "
                "or choose another out=, and run the command again."
            ) from error
        if error.filename is None:
            raise
        raise UsageError(
            f"cannot use '{error.filename}': {error.strerror}. Check the paths, out= among them."
        ) from error
    except (MemoryError, RuntimeError) as error:
        if not isinstance(error, MemoryError) and not re.search(
            "(out of|allocate) memory", str(error)
        ):
            raise
        raise UsageError(
            f"too little memory: {first_line(error)}\n"
            "Lower engine.max_batch, engine.prefill_tokens or engine.kv_tokens."
        ) from error
