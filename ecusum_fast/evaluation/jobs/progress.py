"""A progress bar on standard error, or a line now and then where that is not a terminal."""

import logging
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn
from rich.table import Column

from ecusum_fast.scheduling.backend import Activity

logger = logging.getLogger(__name__)

_REFRESH_SECONDS, _FIRST_LOG_SECONDS, _LOG_SECONDS = 0.5, 10.0, 30.0
_RATE_READINGS = 20  # The rate is the recent one, since it falls as the batch drains.


@contextmanager
def progress_bar(
    label: str, done: int, total: int, activity: Callable[[], Activity] = Activity
) -> Iterator[Callable[[int], None]]:
    """Yield a function to call after each step, with the number of newly finished sequences."""
    console = Console(stderr=True)
    wrapping = TextColumn("{task.fields[status]}", table_column=Column(no_wrap=False))
    columns = "{task.description}", BarColumn(12), TimeElapsedColumn(), wrapping
    options = {"transient": True, "redirect_stdout": False, "disable": not console.is_terminal}
    bar = Progress(*columns, console=console, refresh_per_second=2, **options)  # type: ignore[arg-type]
    task = bar.add_task(label, total=total, completed=done, status=f"{done} of {total} sequences")
    readings = deque([(time.monotonic(), 0)], maxlen=_RATE_READINGS)
    log_at = readings[0][0] + _FIRST_LOG_SECONDS

    def advance(count: int) -> None:
        nonlocal done, log_at
        done, now = done + count, time.monotonic()
        if now - readings[-1][0] <= _REFRESH_SECONDS:
            return
        (then, before), (tokens, in_flight, alarms, *_) = readings[0], activity()
        readings.append((now, tokens))
        status = (
            f"{done} of {total} sequences, {in_flight} in flight, {tokens:,} tokens "
            f"at {(tokens - before) / (now - then):,.0f}/s, {alarms:,} alarms"
        )
        bar.update(task, completed=done, status=status)
        if bar.disable and now >= log_at:
            log_at = now + _LOG_SECONDS
            logger.info("%s: %s", label, status)

    with bar:
        yield advance
