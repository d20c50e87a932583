"""Requests on their way through the engine, a step at a time."""

import logging
from collections.abc import Callable, Container, Iterable, Iterator
from typing import Any, cast

import numpy as np
import torch

from ecusum_fast.control.controller import Controller
from ecusum_fast.control.state import Controlled
from ecusum_fast.engine.activity import Activity
from ecusum_fast.engine.capacity import scored_tokens
from ecusum_fast.engine.cost import Work
from ecusum_fast.engine.drafts.drafting import Drafter
from ecusum_fast.engine.probing import add_guesses, answers
from ecusum_fast.engine.reading import hand_over, listed_counts, note_listed, stretches
from ecusum_fast.engine.runner import Runner, on_device
from ecusum_fast.engine.runs import END, FIRST, accept_plain, find_runs
from ecusum_fast.errors import UsageError, first_line
from ecusum_fast.recipe import Recipe
from ecusum_fast.scheduling.batch import Batch
from ecusum_fast.scheduling.scheduler import Chunk
from ecusum_fast.scheduling.sequence import Request
from ecusum_fast.traces.likeliest import Likeliest
from ecusum_fast.traces.trace import Trace

logger = logging.getLogger(__name__)


class Generation:
    """It has the runner's pool and slots to itself until the next one is made.

    `controller` serves the requests that bring no recipe. With `contains_errors`, a detector or a
    policy that raises ends its own sequence in an error, and not the step.
    """

    contains_errors = False

    def __init__(self, runner: Runner, controller: Controller) -> None:
        self.runner, self.controller = runner, controller
        self._lease = runner.lease = object()
        self._mark(controller.recipe.policy.penalised_words)
        capacity = runner.capacity
        self.scheduler = runner.scheduler()
        self.drafter = Drafter(capacity, Work.of(runner.network)) if capacity.draft_tokens else None
        self._finished: list[Controlled] = []
        self._warned = self._reads = self._lists = False
        self._drawn = self._finished_alarms = self._steps = self._drafted = self._accepted = 0

    @property
    def in_flight(self) -> int:
        return len(self.scheduler.running) + len(self.scheduler.waiting) + len(self._finished)

    def activity(self) -> Activity:
        alarms = sum(len(sequence.alarms) for sequence in (*self._scheduled(), *self._finished))
        counts = self._steps, self._drafted, self._accepted
        return Activity(
            self._drawn, len(self.scheduler.running), self._finished_alarms + alarms, *counts
        )

    def check(self, prompt_lengths: Iterable[int], controller: Controller | None = None) -> None:
        """Refuse a pool that cannot hold one whole sequence, and warn once of cut budgets."""
        controller = controller or self.controller
        limits = {length: controller.limit(length) for length in prompt_lengths}
        limits = {length: limit for length, limit in limits.items() if length and limit > 0}
        needed = max((length + limit for length, limit in limits.items()), default=0)
        if needed > (size := self.runner.capacity.kv_tokens):
            raise UsageError(
                f"the KV pool holds {size:,} tokens, and one sequence may need {needed:,}. "
                f"Set engine.kv_tokens={needed} or more, or lower sampling.max_new_tokens."
            )
        budget = controller.recipe.sampling.max_new_tokens
        if not self._warned and min(limits.values(), default=budget) < budget:
            self._warned = True
            logger.warning(
                "a prompt and %d new tokens pass the model's %d positions, so it ends there",
                budget,
                controller.max_positions,
            )

    def submit(self, request: Request) -> None:
        controller = self._controller_for(request.recipe) if request.recipe else self.controller
        if not request.reading or request.reading.decodes:
            self.check([len(request.prompt_ids)], controller)
        if request.reading and len(request.prompt_ids) > (size := self.runner.capacity.kv_tokens):
            raise UsageError(
                f"the KV pool holds {size:,} tokens, and the text has {len(request.prompt_ids):,}. "
                "Raise engine.kv_tokens."
            )
        self._make_way(controller.recipe.policy.penalised_words)
        self._reads |= request.reading is not None
        self._lists |= controller.recipe.sampling.logprobs > 0
        controller.has_said_so = self.controller.has_said_so  # Once, whatever each request brings.
        sequence = controller.start(request)
        self.controller.has_said_so = controller.has_said_so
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

    def settled(self, indices: Container[int]) -> Iterator[tuple[int, list[int]]]:
        """Of these requests, each one in the batch, with the tokens that no backtrack can reach."""
        for sequence in cast("list[Controlled]", self.scheduler.running):
            if sequence.request.index in indices:
                first, count = sequence.prompt_length, sequence.controller.settled(sequence)
                yield sequence.request.index, sequence.tokens[first : first + count]

    def likeliest(self, index: int, start: int, end: int) -> Likeliest:
        """Of those generated tokens of a request in the batch."""
        (sequence,) = (s for s in self.scheduler.running if s.request.index == index)
        return sequence.likeliest(start, end)

    def step(self) -> list[Trace]:
        """Run one batch, and return the traces of the sequences that ended."""
        if self.runner.lease is not self._lease:
            raise UsageError("the decoder has begun another call, and it serves one at a time")
        if self._reads:
            self._bound_logits()
        if chunks := self.scheduler.schedule():
            self._run(chunks)
        finished, self._finished = self._finished, []
        self._finished_alarms += sum(len(sequence.alarms) for sequence in finished)
        return [sequence.controller.finish(sequence) for sequence in finished]

    def stream(self, requests: Iterable[Request]) -> Iterator[list[Trace]]:
        """Yield after every step. Requests are read as room appears, so memory stays flat."""
        source, room = iter(requests), 2 * self.runner.capacity.max_batch
        while True:
            while self.in_flight < room and (request := next(source, None)) is not None:
                self.submit(request)
            if not self.in_flight:
                return
            yield self.step()

    def _scheduled(self) -> list[Controlled]:
        return cast("list[Controlled]", [*self.scheduler.running, *self.scheduler.waiting])

    def _controller_for(self, recipe: Recipe) -> Controller:
        if max(recipe.score.window, recipe.score.spike_window) > (ring := self.runner.state.ring):
            raise UsageError(
                f"this request's score has a window of over {ring} tokens. Start the generation "
                "with a recipe that has the longest window."
            )
        return Controller(recipe, self.controller.vocabulary, self.controller.max_positions)

    def _mark(self, words: tuple[str, ...]) -> None:
        self.runner.state.mark(self.controller.vocabulary.word_ids(words))
        self._marked = words

    def _make_way(self, words: tuple[str, ...]) -> None:
        if words and words != self._marked:
            if any(other.controller.recipe.policy.penalised_words for other in self._scheduled()):
                raise UsageError(
                    "requests that are in flight together must penalise the same words"
                )
            self._mark(words)

    def _bound_logits(self) -> None:
        """While any prompt is being read, steps take no more tokens than have room for logits."""
        readings = ((s.request.reading, s.prompt_length) for s in self._scheduled())
        self._reads = any(reading and reading.next < end for reading, end in readings)
        usual, bound = self.runner.capacity.prefill_tokens, scored_tokens(self.runner.network)
        self.scheduler.prefill_tokens = min(usual, bound) if self._reads else usual

    def _compute(self, batch: Batch) -> np.ndarray:
        found = stretches(batch) if self._reads else []
        if not found:
            return self.runner.step(batch)
        wanted = [token for stretch in found for token in stretch.tokens]
        record, logits = self.runner.step_reading(batch, wanted)
        hand_over(found, logits)
        return record

    def _run(self, chunks: list[Chunk]) -> None:
        batch = Batch(chunks)
        if batch.probing and self.runner.takes_guesses:
            add_guesses(batch, self.scheduler, self.runner.capacity.guess_room(batch.rows, 0))
        guessed = batch.drafted if batch.probing else 0
        if self.drafter:
            self.drafter.draft(batch, self.scheduler)
        counts = listed_counts(batch) if self._lists else None
        with torch.no_grad(), on_device(self.runner.network.device):
            self.runner.list_next(counts)
            record = self._compute(batch.plan(self.scheduler))
        self.scheduler.advance(chunks)
        runs = find_runs(record, batch)
        if counts is not None:
            note_listed(batch.drawing, runs, self.runner.listings[: len(record)].numpy(force=True))
        if self.drafter:
            self.drafter.observe(batch, record, runs)
        taken = int((runs[:, END] - runs[:, FIRST]).sum())
        for sequence, rows in accept_plain(batch, record, runs):
            left = self._accept_each(sequence, record[rows].tolist(), sequence.controller.accept)
            sequence.stale |= left > 0  # The device has gone on without it.
            taken -= left
        for sequence, answer in answers(batch, record) if batch.probing else ():
            self._accept_each(sequence, answer, sequence.controller.accept_probed)
        self._steps, self._drawn = self._steps + 1, self._drawn + taken
        self._drafted += len(record) - len(runs) - len(batch.probing) - guessed
        self._accepted += taken - len(runs)

    def _accept_each(
        self,
        sequence: Controlled,
        rows: list[list[float]],
        accept: Callable[[Controlled, list[float]], bool],
    ) -> int:
        """Up to an ending or a change of its tokens. Return how many rows that leaves unused."""
        left = len(rows)
        for row in rows:
            sequence.cached, left = len(sequence.tokens), left - 1
            try:
                intervened = accept(sequence, row)
            except Exception as error:
                if not self.contains_errors:
                    raise
                intervened = False
                sequence.fail(first_line(error))
            if intervened:
                self.scheduler.rewind(sequence)
            if sequence.finish_reason:
                self.scheduler.remove(sequence)
                self._finished.append(sequence)
            if intervened or sequence.finish_reason:
                break
        return left
