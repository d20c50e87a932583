"""Compare expressions in a child process, which is killed if it takes too long.

math-verify's own timeouts use signals, so they fail off the main thread and cannot interrupt one
huge integer operation.
"""

import atexit
import json
import logging
import os
import queue
import re
import subprocess
import sys
import threading
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any

from ecusum_fast.tasks.reading import limits

logger = logging.getLogger(__name__)

_TOWER = re.compile(r"(?:\^[{(\s]*\d+[\s}]*){3}|\^[{(\s]*\d{7}")


def too_large(expression: str) -> bool:
    """Three stacked numeric exponents, or one of seven digits, cannot be evaluated."""
    return bool(_TOWER.search(expression))


class _Worker:
    def __init__(self) -> None:
        script = Path(__file__).with_name("symbolic_worker.py")
        self.owner = os.getpid()
        self.process: Any = subprocess.Popen(
            [sys.executable, "-P", str(script), str(limits.GRADING_BYTES)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            text=True,
            start_new_session=True,  # Ctrl-C must not cost an answer that is being graded.
        )
        self._replies: queue.Queue[str] = queue.Queue()
        threading.Thread(target=self._listen, daemon=True).start()
        atexit.register(self.stop)
        if self._replies.get() != "ready":
            raise RuntimeError("math-verify did not start: check `python -c 'import math_verify'`")

    def _listen(self) -> None:
        with self.process.stdout as lines:
            for line in lines:
                self._replies.put(line.strip())
        self._replies.put("")

    def ask(self, answer: str, gold: str, exact: bool) -> bool | None:
        """Return the worker's verdict, or None if it ran out of time or memory."""
        try:
            print(json.dumps([answer, gold, exact]), file=self.process.stdin, flush=True)
            return {"True": True, "False": False}.get(
                self._replies.get(timeout=limits.GRADING_SECONDS)
            )
        except (queue.Empty, BrokenPipeError):
            return None

    def stop(self) -> None:
        if self.owner == os.getpid():
            self.process.kill()
            self.process.wait()
            with suppress(OSError):
                self.process.stdin.close()


_lock = threading.Lock()
_worker: _Worker | None = None


class GradingTimeoutError(Exception):
    """A comparison passed the limit of time or memory, so its result is not known."""


def symbolically_equal(answer: str, gold: str, exact: bool = False) -> bool:
    """With `exact`, nothing is rounded and no unit is stripped. Without, math-verify decides."""
    if (verdict := _ask(answer, gold, exact)) is None:
        raise GradingTimeoutError
    return verdict


@lru_cache(maxsize=4096)
def _ask(answer: str, gold: str, exact: bool) -> bool | None:
    global _worker
    with _lock:
        if _worker is None or _worker.owner != os.getpid() or _worker.process.poll() is not None:
            _worker = _Worker()
        verdict = None
        try:
            verdict = _worker.ask(answer, gold, exact)
        finally:
            if verdict is None:  # Its late reply must not be taken for the next answer's.
                _worker.stop()
    if verdict is None:
        logger.warning("gave up grading %.60r after %g s", answer, limits.GRADING_SECONDS)
    return verdict
