"""A user's own grader, which `data.grader=MODULE:FUNCTION` names."""

import copy
import pkgutil
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, get_args

import numpy as np

from ecusum_fast.errors import UsageError, first_line
from ecusum_fast.tasks.grading.grader import Grader

_NAME = re.compile(r"\w+(\.\w+)*:\w+(\.\w+)*")


def is_own(grader: str | None) -> bool:
    return grader is not None and grader not in get_args(Grader)


def checked_name(grader: str) -> str:
    """Return the name if it is a built-in grader's, or has the form of a function's."""
    if is_own(grader) and not _NAME.fullmatch(grader):
        raise ValueError(
            f"'{grader}' is neither math, choice nor MODULE:FUNCTION. For the function grade in "
            "mine.py, write mine:grade."
        )
    return grader


class OwnGrader:
    """Making one imports the user's code, so only a name that the user has just given may do it."""

    def __init__(self, name: str) -> None:
        self._name, here = name, str(Path.cwd())
        sys.path.append(here)  # An installed command does not look in the working folder.
        try:
            self._function: Callable[[str, dict[str, Any]], Any] = pkgutil.resolve_name(name)
        except Exception as error:
            raise UsageError(
                f"data.grader: cannot import {name} ({type(error).__name__}: {first_line(error)}). "
                "The module must be installed, in the working folder, or on PYTHONPATH."
            ) from error
        finally:
            sys.path.remove(here)
        if not callable(self._function):
            raise UsageError(f"data.grader: {name} is not a function")

    def __call__(self, reply: str, row: dict[str, Any]) -> tuple[bool, str | None]:
        """Return whether the reply is right, and what went wrong if there is no verdict."""
        try:
            verdict = self._function(reply, copy.deepcopy(row))
        except (Exception, SystemExit) as error:
            return False, f"{self._name} raised {type(error).__name__}: {first_line(error)}"
        if isinstance(verdict, bool | np.bool_):
            return bool(verdict), None
        return False, f"{self._name} returned {repr(verdict)[:60]}, and not a bool"
