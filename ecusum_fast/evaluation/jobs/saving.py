"""Grade and save finished traces on a thread of their own, so that decoding does not wait."""

import logging
import queue
import threading
import time
from collections.abc import Callable
from typing import Any, Self

from ecusum_fast.scheduling.backend import Activity
from ecusum_fast.traces.store import COUNTS, TraceStore
from ecusum_fast.traces.trace import Trace

logger = logging.getLogger(__name__)

BACKLOG_TOKENS = 2_000_000  # a few hundred MB of traces
_Batch = tuple[list[Trace], float, Activity]


def _size(traces: list[Trace]) -> int:
    return sum(trace.generated_tokens + len(trace.prompt_ids) for trace in traces)


class Saver:
    """Graded traces are saved once `every` seconds have passed, or `most` have gathered.

    Leaving the context finishes the backlog. A failure on the thread is raised by the next call.
    `began` is when the job started, by `time.monotonic`. `activity` gives the engine's counts.
    """

    def __init__(
        self,
        store: TraceStore,
        grade: Callable[[Trace], Trace],
        began: float,
        every: float,
        most: int,
        activity: Callable[[], Activity] = Activity,
    ) -> None:
        self._store, self._grade, self._every, self._most = store, grade, every, most
        self._activity = activity
        self._queue: queue.SimpleQueue[_Batch | None] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._work, name="ecusum-saver", daemon=True)
        self._failure: BaseException | None = None
        self._abandoned = self._warned = False
        # The decoding thread writes these,
        self._submitted, self._pending_seconds = 0, 0.0
        # and the saver's thread these.
        self._graded, self._seconds, self._saved_at = 0, 0.0, began
        self._unsaved: list[Trace] = []
        self._counted = self._saved_counts = Activity()

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, kind: Any, *_: Any) -> None:
        self._queue.put(None)
        try:
            self._thread.join()
        finally:
            self._abandoned = True  # After a second Ctrl-C, the folder's lock is about to go.
        if self._failure and kind is None:
            raise self._failure

    def submit(self, traces: list[Trace], seconds: float) -> None:
        """Take what a step finished, which may be nothing, and the time that it took."""
        self._pending_seconds += seconds
        while self._submitted - self._graded > BACKLOG_TOKENS and not self._failure:
            if not self._warned:
                self._warned = True
                logger.warning("grading or saving is far behind, so decoding waits for it")
            time.sleep(0.01)
        if self._failure:
            raise self._failure
        if traces:
            self._submitted += _size(traces)
            self._queue.put((traces, self._pending_seconds, self._activity()))
            self._pending_seconds = 0.0

    def _work(self) -> None:
        try:
            try:
                while self._take_one():
                    pass
            finally:
                self._save()
        except BaseException as error:
            self._failure = error

    def _take_one(self) -> bool:
        left = max(0.0, self._saved_at + self._every - time.monotonic())
        try:
            if (batch := self._queue.get(timeout=left if self._unsaved else None)) is None:
                return False
        except queue.Empty:
            self._save()
            return True
        traces, seconds, self._counted = batch
        self._seconds += seconds
        for trace in traces:
            if self._abandoned:
                return False
            self._unsaved.append(self._grade(trace))
            if len(self._unsaved) >= self._most or time.monotonic() >= self._saved_at + self._every:
                self._save()
        self._graded += _size(traces)
        return True

    def _save(self) -> None:
        batch, self._unsaved, now = self._unsaved, [], time.monotonic()
        if batch and not self._abandoned:
            counts = {k: getattr(self._counted, k) - getattr(self._saved_counts, k) for k in COUNTS}
            self._store.append(batch, self._seconds, now - self._saved_at, counts)
            self._seconds, self._saved_at, self._saved_counts = 0.0, now, self._counted
