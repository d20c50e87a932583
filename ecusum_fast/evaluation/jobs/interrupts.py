"""Ctrl-C and SIGTERM, held back until a run reaches a point where it can save."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any


class Interrupted(KeyboardInterrupt):
    """Not an `Exception`, so that a sweep stops instead of going on to its next job."""

    def __init__(self, number: int) -> None:
        super().__init__(number)
        self.number = number


def raise_interrupted(number: int, _frame: Any = None) -> None:
    raise Interrupted(number)


@contextmanager
def held_signals() -> Iterator[Callable[[], bool]]:
    """Yield a test for a pending signal, which is raised on leaving. A second one acts at once."""
    pending: list[int] = []

    def hold(number: int, _frame: Any) -> None:
        if pending:
            raise_interrupted(number)
        pending.append(number)

    on_main = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM) if on_main else ()
    before = {number: signal.signal(number, hold) for number in numbers}
    try:
        yield lambda: bool(pending)
    finally:
        for number, handler in before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
    if pending:
        raise_interrupted(pending[0])
