"""The requests that a run still lacks, in the order in which they are to be decoded."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

from ecusum_fast.evaluation.jobs.job import Job
from ecusum_fast.scheduling.sequence import Request
from ecusum_fast.scheduling.voting import Count, Voting
from ecusum_fast.tasks.problems.items import Item
from ecusum_fast.traces.schema import Outcome
from ecusum_fast.traces.store import TraceStore


class Remainder:
    """It is what a job has yet to decode of the items with these `numbers`, beside `stored`.

    The sequences of the indices in `handed_over` await a second model, so they count as stored.
    """

    def __init__(
        self,
        job: Job,
        numbers: Iterable[int],
        stored: Sequence[Outcome],
        handed_over: Iterable[int] = (),
    ) -> None:
        self._job, self._n = job, job.sampling.n
        self._answers: dict[int, dict[int, str | None]] = defaultdict(dict)
        for each in stored:
            self._answers[each.index // self._n][each.sample] = None if each.error else each.answer
        for index in handed_over:
            self._answers[index // self._n][index % self._n] = None
        numbers = list(numbers)
        self.numbers = [number for number in numbers if not self._is_whole(number)]
        self.total = len(numbers) * self._n
        lacking = sum(self._n - len(self._answers[number]) for number in self.numbers)
        self.done = self.total - lacking  # sequences that are stored, or that no vote needs

    def _is_whole(self, number: int) -> bool:
        if not self._job.vote.is_on:
            return len(self._answers[number]) == self._n
        (count := Count(self._job.vote, self._n)).add(self._answers[number])
        return count.is_settled

    def requests(
        self,
        items: list[Item],
        prompts: Sequence[Sequence[int]],
        chat: bool,
        vanilla: TraceStore | None,
        spare_seats: int,
    ) -> Iterator[Request]:
        """Under a vote this is a `Voting`. `vanilla` needs the items in their own order."""

        def request(number: int, sample: int) -> Request:
            index, ids = number * self._n + sample, list(prompts[number])
            return Request(index, items[number].id, sample, ids, chat=chat)

        if self._job.vote.is_on:
            return Voting(
                self._job.vote, self._n, self.numbers, request, self._answers, spare_seats
            )
        lacking = (
            request(number, sample)
            for number in self.numbers
            for sample in range(self._n)
            if sample not in self._answers[number]
        )
        return _with_vanilla(lacking, vanilla) if vanilla else lacking


def _with_vanilla(requests: Iterator[Request], vanilla: TraceStore) -> Iterator[Request]:
    """Give each request the same one's trace without control. Both come in the order of indices."""
    traces = vanilla.traces()
    for request in requests:
        trace = next((trace for trace in traces if trace.index == request.index), None)
        asked = trace and (trace.item_id, trace.sample, trace.prompt_ids)
        is_same = asked == (request.item_id, request.sample, request.prompt_ids)
        yield replace(request, vanilla=trace) if is_same else request
