"""One recipe's requests on their way through the engine, a step at a time."""

import logging
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import torch

from ecusum_fast.engine.activity import Activity
from ecusum_fast.engine.batch import Batch
from ecusum_fast.engine.controller import Controller
from ecusum_fast.engine.cost import Work
from ecusum_fast.engine.drafting import Drafter
from ecusum_fast.engine.runner import Runner, on_device
from ecusum_fast.engine.runs import END, FIRST, find_runs
from ecusum_fast.engine.scheduler import Chunk, Scheduler
from ecusum_fast.engine.sequence import Request, Sequence
from ecusum_fast.errors import UsageError
from ecusum_fast.traces.trace import Trace

logger = logging.getLogger(__name__)


class Generation:
    """It has the runner's pool and slots to itself until the next one is made."""

    def __init__(self, runner: Runner, controller: Controller) -> None:
        self.runner, self.controller = runner, controller
        capacity = runner.capacity
        self.scheduler = Scheduler(capacity.pages, capacity.max_batch, capacity.prefill_tokens)
        self.drafter = Drafter(capacity, Work.of(runner.network)) if capacity.draft_tokens else None
        self._finished: list[Sequence] = []
        self._warned = False
        self._drawn = self._finished_alarms = self._steps = self._drafted = self._accepted = 0

    @property
    def in_flight(self) -> int:
        return len(self.scheduler.running) + len(self.scheduler.waiting) + len(self._finished)

    def activity(self) -> Activity:
        running, waiting = self.scheduler.running, self.scheduler.waiting
        alarms = sum(len(sequence.alarms) for sequence in (*running, *waiting, *self._finished))
        counts = self._steps, self._drafted, self._accepted
        return Activity(self._drawn, len(running), self._finished_alarms + alarms, *counts)

    def check(self, prompt_lengths: Iterable[int]) -> None:
        """Refuse a pool that cannot hold one whole sequence, and warn once of cut budgets."""
        limits = {length: self.controller.limit(length) for length in prompt_lengths}
        limits = {length: limit for length, limit in limits.items() if length and limit > 0}
        needed = max((length + limit for length, limit in limits.items()), default=0)
        if needed > (size := self.runner.capacity.kv_tokens):
            raise UsageError(
                f"the KV pool holds {size:,} tokens, and one sequence may need {needed:,}. "
                f"Set engine.kv_tokens={needed} or more, or lower sampling.max_new_tokens."
            )
        budget = self.controller.recipe.sampling.max_new_tokens
        if not self._warned and min(limits.values(), default=budget) < budget:
            self._warned = True
            logger.warning(
                "a prompt and %d new tokens pass the model's %d positions, so it ends there",
                budget,
                self.controller.max_positions,
            )

    def submit(self, request: Request) -> None:
        self.check([len(request.prompt_ids)])
        sequence = self.controller.start(request)
        if sequence.finish_reason:
            self._finished.append(sequence)
        else:
            self.scheduler.add(sequence)

    add = submit

    def cancel(self, index: int) -> bool:
        """Drop the request of that index, and free its pages. False if it is not in flight."""
        scheduler = self.scheduler
        groups: list[Any] = [scheduler.running, scheduler.waiting, self._finished]
        for group in groups:
            for sequence in group:
                if sequence.request.index == index:
                    (scheduler if group is scheduler.running else group).remove(sequence)
                    return True
        return False

    def step(self) -> list[Trace]:
        """Run one batch, and return the traces of the sequences that ended."""
        if chunks := self.scheduler.schedule():
            self._run(chunks)
        finished, self._finished = self._finished, []
        self._finished_alarms += sum(len(sequence.alarms) for sequence in finished)
        return [self.controller.finish(sequence) for sequence in finished]

    def stream(self, requests: Iterable[Request]) -> Iterator[list[Trace]]:
        """Yield after every step. Requests are read as room appears, so memory stays flat."""
        source, room = iter(requests), 2 * self.runner.capacity.max_batch
        while True:
            while self.in_flight < room and (request := next(source, None)) is not None:
                self.submit(request)
            if not self.in_flight:
                return
            yield self.step()

    def _run(self, chunks: list[Chunk]) -> None:
        batch = Batch(chunks)
        if self.drafter:
            self.drafter.draft(batch, self.scheduler)
        with torch.no_grad(), on_device(self.runner.network.device):
            record = self.runner.step(batch)
        self.scheduler.advance(chunks)
        runs = find_runs(record, batch)
        if self.drafter:
            self.drafter.observe(batch, record, runs)
        taken = int((runs[:, END] - runs[:, FIRST]).sum())
        for sequence, first, end in self.controller.accept_plain(batch.drawing, record, runs):
            taken -= self._accept_each(sequence, record[first:end])
        self._steps, self._drawn = self._steps + 1, self._drawn + taken
        self._drafted += len(record) - len(runs)
        self._accepted += taken - len(runs)

    def _accept_each(self, sequence: Sequence, rows: np.ndarray) -> int:
        """Up to an ending or an intervention. Return how many rows that leaves unused."""
        left = len(rows)
        for row in rows.tolist():
            sequence.cached, left = len(sequence.tokens), left - 1
            if intervened := self.controller.accept(sequence, row):
                self.scheduler.rewind(sequence)
            if sequence.finish_reason:
                self.scheduler.remove(sequence)
                self._finished.append(sequence)
            if intervened or sequence.finish_reason:
                break
        return left
