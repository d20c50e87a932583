"""Request an item's samples only as its vote comes to need them."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field

from ecusum_fast.control.votes import Ballot, Vote
from ecusum_fast.scheduling.sequence import Request
from ecusum_fast.traces.trace import Trace

Answers = Mapping[int, str | None]
"""The answers of an item's finished samples, by the samples' numbers."""


@dataclass
class Count:
    """It is one item's vote, whose samples finish in any order."""

    vote: Vote
    n: int
    answers: dict[int, str | None] = field(default_factory=dict)
    ballot: Ballot = field(default_factory=Ballot)  # of the samples up to the first gap

    def add(self, answers: Answers) -> None:
        self.answers |= answers
        while not self.is_settled and len(self.ballot.groups) in self.answers:
            self.ballot.add(self.answers[len(self.ballot.groups)])

    @property
    def is_settled(self) -> bool:
        return self.ballot.is_settled(self.vote, self.n)

    def samples_needed(self) -> int:
        """Return how many samples it will count at the least, whatever the others answer."""
        if self.is_settled:
            return len(self.ballot.groups)
        samples = sorted(self.answers)
        groups = Ballot(map(self.answers.__getitem__, samples)).groups
        needed = self.vote.samples_needed(dict(zip(samples, groups, strict=True)), self.n)
        return max(needed, len(self.ballot.groups) + 1)


@dataclass
class _OpenItem:
    count: Count
    requested: int = 0  # Every sample below this number has finished, or is due or in flight.
    in_flight: set[int] = field(default_factory=set)
    held: dict[int, Trace] = field(default_factory=dict)  # finished, and perhaps never to count


class Voting:
    """It is an iterator of requests, which may run dry and then have more once traces come back.

    A sample is requested when it is sure to count. While fewer than `spare_seats` are in flight,
    a contested item also runs ahead, to twice the samples that it has counted. `request` takes an
    item's number and a sample's, and `earlier` holds what a resumed run has of these open votes.
    """

    def __init__(
        self,
        vote: Vote,
        n: int,
        items: Iterable[int],
        request: Callable[[int, int], Request],
        earlier: Mapping[int, Answers] | None = None,
        spare_seats: int = 0,
    ) -> None:
        self._vote, self._n, self._request = vote, n, request
        self._unbegun, self._earlier, self._spare_seats = iter(items), earlier or {}, spare_seats
        self._open: dict[int, _OpenItem] = {}
        self._due: deque[tuple[int, int]] = deque()
        self._in_flight = 0
        self._spared = 0

    def __iter__(self) -> "Voting":
        return self

    def __next__(self) -> Request:
        while not self._due and (item := next(self._unbegun, None)) is not None:
            (count := Count(self._vote, self._n)).add(self._earlier.get(item, {}))
            self._open[item] = _OpenItem(count)
            self._queue(item, count.samples_needed())
        if not self._due and self._in_flight < self._spare_seats:
            self._run_ahead()
        if not self._due:
            raise StopIteration
        item, sample = self._due.popleft()
        self._open[item].in_flight.add(sample)
        self._in_flight += 1
        return self._request(item, sample)

    def counted(
        self,
        steps: Iterator[list[Trace]],
        answer: Callable[[Trace], str | None],
        withdraw: Callable[[int], int],
    ) -> Iterator[list[Trace]]:
        """Pass on the traces that count. One that settles a vote bears the cost of those dropped.

        `withdraw` drops the request of some index, and returns what it has cost.
        """
        for finished in steps:
            latest: dict[int, Trace] = {}
            for trace in finished:
                if (state := self._open.get(item := trace.index // self._n)) is None:
                    continue  # It could not be withdrawn.
                trace.answer = None if trace.error else answer(trace)
                state.in_flight.remove(trace.sample)
                state.held[trace.sample] = latest[item] = trace
                state.count.add({trace.sample: trace.answer})
                self._in_flight -= 1
            yield [trace for item in latest for trace in self._release(item, withdraw)]

    def take_spared(self) -> int:
        """Return how many samples settled votes have made needless since the last call."""
        spared, self._spared = self._spared, 0
        return spared

    def _queue(self, item: int, up_to: int) -> None:
        state = self._open[item]
        samples = range(state.requested, up_to)
        self._due.extend((item, sample) for sample in samples if sample not in state.count.answers)
        state.requested = max(state.requested, up_to)

    def _run_ahead(self) -> None:
        """Request one more sample of the contested item that has the fewest in flight."""
        for item, state in sorted(self._open.items(), key=lambda pair: len(pair[1].in_flight)):
            if state.requested < min(self._n, 2 * len(state.count.ballot.groups)):
                return self._queue(item, state.requested + 1)

    def _release(self, item: int, withdraw: Callable[[int], int]) -> list[Trace]:
        state = self._open[item]
        needed = state.count.samples_needed()
        released = [state.held.pop(sample) for sample in sorted(state.held) if sample < needed]
        if not state.count.is_settled:
            self._queue(item, needed)
            return released
        dropped = [withdraw(item * self._n + sample) for sample in state.in_flight]
        dropped += [trace.generated_tokens for trace in state.held.values()]
        released[-1].generated_tokens += sum(dropped)
        self._in_flight -= len(state.in_flight)
        self._spared += self._n - needed
        del self._open[item]
        # Equality of answers is not transitive, so a vote may settle sooner than was foreseen.
        self._due = deque(due for due in self._due if due[0] != item)
        return released
