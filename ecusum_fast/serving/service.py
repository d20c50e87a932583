"""The engine on a thread of its own. Other threads hand it orders, and it calls them back."""

import itertools
import logging
import queue
import threading
import time
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple, Self

from ecusum_fast.control.controller import BROKEN_LOGITS
from ecusum_fast.decoder import Decoder
from ecusum_fast.engine.scoring import Scorer
from ecusum_fast.errors import ServerDown, UsageError
from ecusum_fast.recipe import Recipe
from ecusum_fast.scheduling.generation import Generation
from ecusum_fast.scheduling.sequence import Reading, Request
from ecusum_fast.serving.errors import ApiError
from ecusum_fast.serving.logprobs import Listed
from ecusum_fast.serving.orders import Order
from ecusum_fast.serving.recording import TraceRecorder
from ecusum_fast.serving.text import PartsStream
from ecusum_fast.traces.likeliest import Likeliest
from ecusum_fast.traces.trace import Trace

logger = logging.getLogger(__name__)

STREAM_SECONDS = 0.1  # between two looks at what has settled


class Piece(NamedTuple):
    """More of a choice's text, and of its reasoning and its reply. The last has the trace."""

    choice: int
    text: str
    trace: Trace | None = None
    parts: tuple[str, str] | None = None
    listed: Listed | None = None  # the tokens since the last piece, if their scores are wanted
    echoed: Listed | None = None  # and in a first piece, those of an echoed prompt
    ids: Sequence[int] = ()  # the tokens since the last piece


Event = Piece | ApiError


@dataclass(eq=False)
class PendingRequest:
    """`deliver` is called on the engine's thread. After an error nothing more comes."""

    order: Order
    deliver: Callable[[Event], None]
    indices: list[int] = field(default_factory=list)


@dataclass
class _Choice:
    pending: PendingRequest
    number: int
    stream: PartsStream | None
    scorer: Scorer | None = None  # of an echoed prompt, until its scores are sent
    sent: int = 0  # tokens

    def deliver(self, piece: Piece) -> None:
        if scorer := self.scorer:
            piece = piece._replace(echoed=Listed(scorer.tokens, Likeliest.of(scorer.listings())))
        self.scorer, self.sent = None, self.sent + len(piece.ids)
        self.pending.deliver(piece)


class Service:
    """It runs while it is entered. `on_failure` is called once if traces can be kept no longer."""

    def __init__(
        self,
        decoder: Decoder,
        recipe: Recipe,
        queue_limit: int,
        recorder: TraceRecorder | None = None,
    ) -> None:
        self._decoder, self._recipe, self._recorder = decoder, recipe, recorder
        self._generation = self._start()
        self._inbox: queue.SimpleQueue[Callable[[], None] | None] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._work, name="ecusum-engine", daemon=True)
        self._choices: dict[int, _Choice] = {}
        self._indices, self._streamed_at = itertools.count(), 0.0
        # Each of these has one thread that writes it.
        self._limit, self._admitted, self._released = queue_limit, 0, 0
        self._totals: Counter[str] = Counter()
        self.on_failure: Callable[[], None] = lambda: None
        self.failure: Exception | None = None

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: Any) -> None:
        self._inbox.put(None)
        self._thread.join()

    def load(self) -> dict[str, int]:
        """A sequence's pages are free before it is released, so it is counted first."""
        sequences = self._admitted - self._released
        return {"sequences": sequences, "pages_held": self._generation.backend.cache_use()[0]}

    def metrics(self) -> dict[str, float]:
        """Return the values of `/metrics`, by their names there."""
        sequences, backend = self.load()["sequences"], self._generation.backend
        running, (held, pages) = min(sequences, backend.activity().in_flight), backend.cache_use()
        return dict(self._totals) | {
            "num_requests_running": running,
            "num_requests_waiting": sequences - running,
            "kv_cache_usage_perc": held / pages,
        }

    def refuse_all(self, error: ApiError) -> None:
        """End every request in flight with that error. Any thread may call it."""
        self._inbox.put(partial(self._refuse_all, error))

    def submit(self, pending: PendingRequest) -> None:
        """One thread calls this and `cancel`."""
        if self._admitted - self._released + pending.order.choices > self._limit:
            message = f"the queue holds {self._limit} sequences, and is full. Try again."
            raise ApiError(429, message, code="rate_limit_exceeded")
        self._admitted += pending.order.choices
        self._inbox.put(partial(self._begin, pending))

    def cancel(self, pending: PendingRequest) -> None:
        """Drop whatever of it has not finished."""
        self._inbox.put(partial(self._drop, pending))

    def _start(self) -> Generation:
        generation = self._decoder.start(self._recipe)
        generation.contains_errors = True
        return generation

    def _work(self) -> None:
        while True:
            try:
                while not (self._choices and self._inbox.empty()):
                    if (command := self._inbox.get()) is None:
                        return
                    command()
                self._step()
            except ServerDown as error:
                logger.error("%s", error)
                self._refuse_all(ApiError(503, "the engine behind this server is down. Try again."))
                self._restart()
            except Exception:  # No request is known to be at fault, and the batch's state is lost.
                logger.exception("a step failed, and with it every request in flight")
                self._refuse_all(ApiError(500, "the engine failed; its log says why"))
                self._restart()

    def _restart(self) -> None:
        try:
            self._generation = self._start()
        except Exception as error:
            self._give_up(error)

    def _give_up(self, error: Exception) -> None:
        if self.failure is None:
            self.failure = error
            self.on_failure()

    def _begin(self, pending: PendingRequest) -> None:
        order, sampling = pending.order, pending.order.recipe.sampling
        vocabulary = self._decoder.vocabulary.skipping(sampling.skip_special_tokens)
        for number in range(order.choices):
            pending.indices.append(index := next(self._indices))
            stream = None
            if order.streams:
                markup = vocabulary.markup(order.recipe.reasoning.tags)
                opened = markup.leaves_open(order.prompt_of(number).ids)
                stream = PartsStream(vocabulary, order.recipe, opened)
            self._choices[index] = _Choice(pending, number, stream)
        try:
            for number, index in enumerate(pending.indices):
                item, sample = divmod(number, sampling.n)
                ids, chat = order.prompts[item].ids, order.prompts[item].chat
                reading = self._reading(self._choices[index], ids)
                request = Request(index, str(item), sample, ids, None, order.recipe, reading, chat)
                self._generation.submit(request)
        except UsageError as error:
            self._refuse(pending, ApiError(400, str(error)))

    def _reading(self, choice: _Choice, ids: list[int]) -> Reading | None:
        order = choice.pending.order
        if order.echoes and order.listed is not None:
            if self._decoder.remote:
                raise UsageError("this server draws on another engine, so it scores no prompt")
            kernels = self._decoder.engine.runner.network.kernels
            choice.scorer = Scorer(
                kernels, self._decoder.vocabulary.size, ids, 1, max(1, order.listed)
            )
            return choice.scorer.reading(order.decodes)
        return None if order.decodes else Reading(len(ids), lambda *_: None)

    def _drop(self, pending: PendingRequest) -> None:
        for index in pending.indices:
            if self._choices.pop(index, None):
                self._generation.cancel(index)
                self._released += 1

    def _refuse(self, pending: PendingRequest, error: ApiError) -> None:
        self._drop(pending)
        pending.deliver(error)

    def _refuse_all(self, error: ApiError) -> None:
        for pending in {choice.pending for choice in self._choices.values()}:
            self._refuse(pending, error)

    def _step(self) -> None:
        began = time.perf_counter()
        finished, kept = self._generation.step(), []
        seconds = time.perf_counter() - began
        for trace in finished:
            if choice := self._choices.pop(trace.index, None):
                self._released += 1
                self._finish(choice, trace)
                if not choice.pending.order.only_scores:
                    kept.append((trace, choice.pending.order, choice.number))
        if self._recorder and self.failure is None:
            try:
                self._recorder.keep(kept, seconds, self._generation)
            except Exception as error:
                self._give_up(error)
        if began - self._streamed_at >= STREAM_SECONDS:
            self._streamed_at = began
            self._stream()

    def _finish(self, choice: _Choice, trace: Trace) -> None:
        whole = trace.text, trace.reasoning or "", trace.reply or ""
        rest = choice.stream.rest(whole) if choice.stream else whole
        if error := BROKEN_LOGITS if choice.scorer and choice.scorer.broken else trace.error:
            logger.warning("a sequence failed: %s", error)
            self._refuse(choice.pending, ApiError(500, error))
        elif rest is None:
            self._refuse(choice.pending, ApiError(500, "streamed text was changed afterwards"))
        else:
            listed, ids = None, trace.token_ids[choice.sent :]
            self._totals.update(
                prompt_tokens_total=len(trace.prompt_ids),
                generation_tokens_total=len(trace.token_ids),
                request_success_total=1,
            )
            if choice.pending.order.listed is not None and trace.likeliest:
                unsent = Likeliest(*(column[choice.sent :] for column in trace.likeliest))
                listed = Listed(ids, unsent)
            choice.deliver(Piece(choice.number, rest[0], trace, rest[1:], listed, ids=ids))

    def _stream(self) -> None:
        sound = ((i, c) for i, c in self._choices.items() if not (c.scorer and c.scorer.broken))
        streams = {index: choice.stream for index, choice in sound if choice.stream}
        for index, controller in self._generation.running(streams):
            tokens = controller.transcript.generated[: controller.settled_tokens()]
            if any(more := streams[index].advance(tokens)):
                choice, listed = self._choices[index], None
                ids = tokens[choice.sent :]
                if choice.pending.order.listed is not None:
                    unsent = controller.transcript.likeliest(choice.sent, len(tokens))
                    listed = Listed(ids, unsent)
                choice.deliver(Piece(choice.number, more[0], None, more[1:], listed, ids=ids))
