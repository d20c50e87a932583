"""The remote back end seats sequences on replicas, sends their requests and rides out faults."""

import logging
import time
from collections import Counter, deque

from ecusum_fast.control.commands import Command
from ecusum_fast.control.controller import Controller
from ecusum_fast.errors import ServerDown, UsageError
from ecusum_fast.remote.limits import require_keepable
from ecusum_fast.remote.messages import Busy, CacheFull, Refused, ServerError
from ecusum_fast.remote.replicas import Replica
from ecusum_fast.remote.sequence import RemoteSequence
from ecusum_fast.remote.server import Server
from ecusum_fast.remote.transport import Call, Transport
from ecusum_fast.scheduling.backend import Activity
from ecusum_fast.scheduling.sequence import Request
from ecusum_fast.settings import RemoteSettings

logger = logging.getLogger(__name__)

# A step lets tokens gather for the first of these times, and waits for any for at most the second.
_GATHER_SECONDS, _WAIT_SECONDS = 0.005, 0.02


def seats_of(server: Server, settings: RemoteSettings) -> int:
    """Return how many sequences the server gets at once."""
    return min(settings.concurrency, server.slots or settings.concurrency)


class RemoteBackend:
    """It fulfils `Backend`. `context` is the most tokens of one sequence on every server."""

    def __init__(
        self, servers: list[Server], settings: RemoteSettings, transport: Transport, context: int
    ) -> None:
        self._transport, self._retries, self._context = transport, settings.retries, context
        self._wants_entropy = settings.entropy == "always"
        seats = [seats_of(server, settings) for server in servers]
        self._servers = {Replica(s.url, n): s for s, n in zip(servers, seats, strict=True)}
        self.max_batch = sum(seats)
        self._sequences: dict[Controller, RemoteSequence] = {}
        self._waiting: deque[RemoteSequence] = deque()
        self._seats: dict[RemoteSequence, tuple[Replica, int]] = {}
        self._counts: Counter[str] = Counter()
        self._stepped_at = 0.0
        self._is_closed = False
        self._failure: UsageError | None = None

    def require_room(self, tokens: int) -> None:
        if tokens > self._context:
            raise UsageError(
                f"the server holds {self._context:,} tokens of one sequence, and one may need "
                f"{tokens:,}. Start it with a longer context, or lower sampling.max_new_tokens."
            )

    def add(self, request: Request, controller: Controller, commands: list[Command]) -> None:
        if request.reading:
            raise UsageError("remote.url rules out the scoring of given tokens")
        require_keepable(controller.rules.recipe, self._servers.values())
        sequence = RemoteSequence(controller, self._wants_entropy)
        self._sequences[controller] = sequence
        sequence.obey(commands)
        self._waiting.append(sequence)

    def remove(self, controller: Controller) -> None:
        sequence = self._sequences.pop(controller)
        sequence.close()
        if sequence in self._seats:
            replica, seat = self._seats.pop(sequence)
            replica.leave_seat(seat, sequence.has_finished)
        else:
            self._waiting.remove(sequence)

    def step(self) -> list[Controller]:
        if self._is_closed:
            raise self._failure or UsageError(
                "the decoder has begun another call, and it serves one at a time"
            )
        finished: list[Controller] = []
        try:
            self._send_requests()
            time.sleep(max(0.0, self._stepped_at + _GATHER_SECONDS - time.monotonic()))
            self._transport.news.wait(_WAIT_SECONDS)
            self._transport.news.clear()
            self._stepped_at = time.monotonic()
            for sequence, (replica, _) in list(self._seats.items()):
                self._advance(sequence, replica)
                if sequence.has_finished:
                    self.remove(sequence.controller)
                    finished.append(sequence.controller)
            self._send_requests()
        except BaseException as error:
            self.close()
            if not (finished and isinstance(error, UsageError)):
                raise
            self._failure = error  # The next step raises it, so that these traces are not lost.
        return finished

    def running(self) -> list[Controller]:
        return [sequence.controller for sequence in list(self._seats)]

    def catch_up(self, controller: Controller) -> None:
        """Nothing is to be done, since no token is held back as a quiet one."""

    def activity(self) -> Activity:
        return Activity(in_flight=len(self._seats), **self._counts)

    def cache_use(self) -> tuple[int, int]:
        """The servers hold the cache, so none of it is ours."""
        return 0, 1

    def close(self) -> None:
        """Stop every request under way. Nothing more can be decoded with it."""
        self._is_closed = True
        for sequence in self._sequences.values():
            sequence.close()

    def __del__(self) -> None:
        self.close()  # A caller who has left a stream of traces wants no more tokens.

    def _seat_waiting_sequences(self) -> None:
        """A replica that is down is tried only while those that are well have no seat."""
        while self._waiting:
            open_ones = (r for r in self._servers if r.free_seats > 0 and not r.is_resting)
            replica = max(open_ones, key=lambda r: (not r.is_down, r.free_seats), default=None)
            if replica is None:
                return
            self._seats[self._waiting.popleft()] = replica, replica.take_seat()

    def _send_requests(self) -> None:
        for sequence, (replica, seat) in reversed(list(self._seats.items())):
            must_leave = replica.free_seats < 0 or (replica.is_down and replica.is_resting)
            if must_leave and not sequence.calls:
                del self._seats[sequence]
                replica.leave_seat(seat)
                self._waiting.appendleft(sequence)
        self._seat_waiting_sequences()
        for sequence, (replica, seat) in self._seats.items():
            server = self._servers[replica]
            if not replica.is_resting and (ask := sequence.next_ask(server, seat)):
                call = self._transport.draw(server.url, server.dialect, ask)
                setattr(sequence, "probe" if sequence.is_probing else "stream", call)
                self._counts["requests"] += 1

    def _advance(self, sequence: RemoteSequence, replica: Replica) -> None:
        for call in sequence.calls:
            if sequence.has_finished:  # Its other call has failed for good.
                return
            has_ended, has_news = call.has_ended, bool(call.arrived)
            if not (has_ended or has_news):
                continue
            if (is_fruitful := sequence.collect(call, has_ended)) and has_news:
                sequence.failed_tries = replica.failures = 0
            if has_ended and call.error:
                self._counts["retries"] += 1
                if not is_fruitful:
                    self._note_failure(sequence, replica, call, call.error)
        before = sequence.controller.transcript.drawn_tokens
        with_entropy, exact = sequence.feed()
        self._counts["tokens"] += sequence.controller.transcript.drawn_tokens - before
        self._counts["entropies"] += with_entropy
        self._counts["exact_entropies"] += exact

    def _note_failure(
        self, sequence: RemoteSequence, replica: Replica, call: Call, error: ServerError
    ) -> None:
        """Deal with a request that brought no token."""
        if isinstance(error, CacheFull) and replica.note_overflow(call.sent_at):
            return
        sequence.failed_tries += not (replica.failures or isinstance(error, Busy))
        if isinstance(error, Refused) or sequence.failed_tries > self._retries + 1:
            message = f"the server at {replica.url} fails a request: {error}"
            return sequence.obey(sequence.controller.fail(message))
        if not replica.note_failure(error, call.sent_at):
            return
        if all(each.failures > self._retries for each in self._servers):
            reasons = "; ".join(f"{each.url}: {each.last_error}" for each in self._servers)
            raise ServerDown(
                f"the server is down: no token came in {self._retries + 1} tries in a row "
                f"({reasons}). Once it is back, the same command with the same out= resumes a run."
            )
        if replica.failures <= self._retries + 1:
            logger.warning("a request to %s failed, and will be sent again: %s", replica.url, error)
