"""The errors that stand for a user's mistake."""

import difflib
from collections.abc import Iterable


class UsageError(ValueError):
    """Bad input. The message names the cause and the fix; the command line prints it alone."""


class CannotCalibrate(UsageError):
    """There are too few items or traces to calibrate on, so a guess may have to serve."""


class ServerDown(UsageError):
    """No server of `remote.url` has brought a token for as many tries as were allowed."""


def unknown(kind: str, name: object, choices: Iterable[str]) -> UsageError:
    """The error for a name that is not among `choices`, with the nearest one suggested."""
    choices = list(choices)
    close = difflib.get_close_matches(str(name), choices, n=1)
    hint = f" Did you mean '{close[0]}'?" if close else ""
    return UsageError(f"unknown {kind} '{name}'.{hint} Choose from: {', '.join(choices)}.")


def first_line(error: BaseException) -> str:
    """Return a library's error, short enough to quote."""
    lines = str(error).strip().splitlines()
    return lines[0] if lines else type(error).__name__
