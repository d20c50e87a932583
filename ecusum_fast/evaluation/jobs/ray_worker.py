"""One Ray actor: an engine of its own, which takes requests and hands back traces."""

import logging
import time
from logging.handlers import BufferingHandler
from typing import Any

from ecusum_fast.recipe import Recipe
from ecusum_fast.scheduling.backend import Activity
from ecusum_fast.scheduling.sequence import Request
from ecusum_fast.settings import DecoderSettings
from ecusum_fast.traces.trace import Trace

TURN_SECONDS = 0.25


class Worker:
    def __init__(self, threads: int) -> None:
        import torch

        torch.set_num_threads(threads)
        self._decoder: Any = None
        self._generation: Any = None
        self._log = BufferingHandler(capacity=1000)
        logger = logging.getLogger("ecusum_fast")
        logger.addHandler(self._log)
        logger.setLevel(logging.INFO)

    def call(self, method: str, *arguments: Any) -> tuple[Any, Activity, list[tuple[int, str]]]:
        """Call a method, and return its result, the activity and the new lines of the log."""
        result = getattr(self, method)(*arguments)
        lines = [(record.levelno, record.getMessage()) for record in self._log.buffer]
        self._log.flush()
        return result, self._generation.activity() if self._generation else Activity(), lines

    def load(self, settings: DecoderSettings) -> tuple[Any, dict[str, Any]]:
        """Return the vocabulary too, so that the driver needs none of the model's files."""
        from ecusum_fast.decoder import Decoder

        self._generation = None
        self._decoder = self._decoder or Decoder.from_settings(settings)
        self._decoder.configure(settings.engine)
        return self._decoder.vocabulary, self._decoder.describe()

    def start(
        self, settings: DecoderSettings, recipe: Recipe, prompt_lengths: set[int]
    ) -> list[Trace]:
        self.load(settings)
        self._generation = self._decoder.start(recipe)
        self._generation.check(prompt_lengths)
        return []

    def work(self, requests: list[Request]) -> list[Trace]:
        """Decode for a moment, and return what has finished."""
        for request in requests:
            self._generation.submit(request)
        finished, deadline = [], time.monotonic() + TURN_SECONDS
        while self._generation.in_flight and time.monotonic() < deadline:
            finished += self._generation.step()
        return finished
