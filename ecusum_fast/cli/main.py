"""ecusum-fast COMMAND [Hydra overrides]"""

import importlib
import io
import logging
import os
import secrets
import signal
import sys
from pathlib import Path
from typing import Any

from ecusum_fast import __version__
from ecusum_fast.errors import UsageError, unknown
from ecusum_fast.evaluation.jobs.interrupts import Interrupted, raise_interrupted

COMMANDS = {
    "audit": "Say whether each of candidates=[...] is worse than the reference, and why",
    "eval": "Decode a data set and grade it",
    "generate": "Decode prompt=... or a file of prompts, ungraded",
    "serve": "Answer OpenAI's chat and text completions",
    "calibrate": "Fit mu0 and tau on traces=PATH",
    "rescore": "Replay a detector on traces=PATH, without a model",
    "score": "Give another engine's traces=PATH a model's own scores, as a run",
    "divergence": "KL between a run's model and another, along traces=RUN",
    "regrade": "Grade runs=[...] again, without a model",
    "compare": "Paired statistics of runs=[A,B,...] against the first",
    "synthetic": "The four-regime check",
    "study": "Calibrate, run each precision under each policy, and report",
    "report": "One HTML file of tables, plots and traces for runs=[...]",
    "doctor": "Check this machine's kernels against the reference; full=true times it all",
}
CONFIGS = "pkg://ecusum_fast.settings.conf"
_BROKEN_PIPE = 141  # the status that a shell gives for SIGPIPE, which Windows lacks


def _usage() -> str:
    commands = "".join(f"  {name:<10} {job}\n" for name, job in COMMANDS.items())
    return (
        f"usage: ecusum-fast COMMAND [key=value ...] [-m]\n\n{commands}\n"
        "`ecusum-fast COMMAND --help` lists a command's settings. `--version` prints the version."
    )


class _StandardError(logging.Handler):
    """Looks the stream up each time, since the progress bar replaces it while it shows."""

    def emit(self, record: logging.LogRecord) -> None:
        level = f"{record.levelname.lower()}: " if record.levelno > logging.INFO else ""
        print(level + record.getMessage(), file=sys.stderr)


def _log_to_stderr() -> None:
    os.environ.setdefault("HF_HUB_DISABLE_PROGRESS_BARS", "0" if sys.stderr.isatty() else "1")
    for logger in map(logging.getLogger, ("ecusum_fast", "hydra", "optuna")):
        if not any(isinstance(handler, _StandardError) for handler in logger.handlers):
            logger.addHandler(_StandardError())
            logger.setLevel(logging.INFO)


def run_task(config: Any) -> Any:
    """Run one Hydra job. Launchers may call it in another process."""
    from hydra.core.hydra_config import HydraConfig
    from omegaconf import OmegaConf

    from ecusum_fast.cli.local_jobs import claim_gpu
    from ecusum_fast.cli.overrides import Refusal
    from ecusum_fast.cli.sweeps import sweep_folder

    _log_to_stderr()
    values: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    asked, name = values.pop("out"), values.pop("command")
    gpu_turn = claim_gpu(values, sweep_folder())  # before any import asks for a GPU
    command = importlib.import_module(f"ecusum_fast.cli.commands.{name}")
    out: Any = Path(HydraConfig.get().runtime.output_dir)  # In a sweep, it lies below `asked`.
    if sweep_folder() and name in ("eval", "generate"):
        from ecusum_fast.cli.cells import cell_folder

        out = cell_folder(out)
    out = out.relative_to(Path.cwd()) if out.is_relative_to(Path.cwd()) else out
    if name in ("serve", "doctor"):  # They may have none, so Hydra makes no folder for them.
        out = None if asked is None else Path(str(asked))
    try:
        with gpu_turn:
            return command.run(values, out)
    except UsageError as error:
        if sweep_folder() is None:
            raise Refusal(error) from None
        # The sweep goes on, and Hydra raises the first error only at its end.
        logging.getLogger(__name__).warning("the job in %s failed: %s", out, error)
        raise


def _dispatch(arguments: list[str]) -> None:
    if not arguments or arguments[0] in ("-h", "--help"):
        print(_usage())
        return
    if arguments[0] == "--version":
        print(f"ecusum-fast {__version__}")
        return
    command, *overrides = arguments
    if command not in COMMANDS:
        raise unknown("command", command, COMMANDS)

    import hydra

    from ecusum_fast.cli.local_jobs import note_visible_gpus
    from ecusum_fast.cli.overrides import explained
    from ecusum_fast.cli.sweeps import arrange, sweep_lock
    from ecusum_fast.tasks.problems.sources import reading_once

    note_visible_gpus()
    os.environ["ECUSUM_LAUNCH"] = secrets.token_hex(3)  # It sets a default out= apart.
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then raises errors instead of printing them.
    original, sys.argv = sys.argv, [f"ecusum-fast {command}", *arrange(overrides)]
    try:
        with explained(command, overrides), sweep_lock(overrides), reading_once():
            hydra.main(CONFIGS, command, version_base="1.3")(run_task)()
    finally:
        sys.argv = original


def main(arguments: list[str] | None = None) -> int:
    """Return the exit status: 2 for a mistake, and 128 plus the number for a signal."""
    _log_to_stderr()
    if isinstance(sys.stdout, io.TextIOWrapper):  # A model writes what no locale promises to hold.
        sys.stdout.reconfigure(errors="backslashreplace")
    before = signal.signal(signal.SIGTERM, raise_interrupted)
    try:
        _dispatch(sys.argv[1:] if arguments is None else arguments)
        sys.stdout.flush()
    except BrokenPipeError:  # The reader, such as `head`, has enough. Python would flush once more.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _BROKEN_PIPE
    except UsageError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt as stop:
        print("Stopped. The same command with the same out= goes on from here.", file=sys.stderr)
        return 128 + (stop.number if isinstance(stop, Interrupted) else signal.SIGINT)
    finally:
        signal.signal(signal.SIGTERM, before)
    return 0
