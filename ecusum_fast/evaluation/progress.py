"""A progress bar on standard error, or a line now and then where that is not a terminal."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, TimeElapsedColumn

logger = logging.getLogger(__name__)

_LOG_SECONDS = 30.0


@contextmanager
def progress_bar(label: str, done: int, total: int) -> Iterator[Callable[[int], None]]:
    """Yield a function that takes the number of newly finished sequences."""
    console = Console(stderr=True)
    columns = *Progress.get_default_columns(), MofNCompleteColumn(), TimeElapsedColumn()
    options = {"transient": True, "redirect_stdout": False, "disable": not console.is_terminal}
    bar = Progress(*columns, console=console, refresh_per_second=2, **options)  # type: ignore[arg-type]
    task, logged_at = bar.add_task(label, total=total, completed=done), time.monotonic()

    def advance(count: int) -> None:
        nonlocal done, logged_at
        if count:
            done += count
            bar.advance(task, count)
        if bar.disable and time.monotonic() - logged_at >= _LOG_SECONDS:
            logged_at = time.monotonic()
            logger.info("%s: %d of %d sequences", label, done, total)

    with bar:
        yield advance
