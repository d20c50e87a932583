"""The native back end: the scheduler, the drafter and the runner, one step at a time."""

import numpy as np
import torch

from ecusum_fast.control.commands import Command, Finish
from ecusum_fast.control.controller import Controller
from ecusum_fast.engine.capacity import scored_tokens
from ecusum_fast.engine.controlled import ControlledSequence
from ecusum_fast.engine.cost import Work
from ecusum_fast.engine.drafts.drafting import Drafter, add_probe_guesses
from ecusum_fast.engine.paging.batch import Batch
from ecusum_fast.engine.paging.scheduler import Scheduler
from ecusum_fast.engine.reading import hand_over, listed_counts, note_listed, stretches
from ecusum_fast.engine.record import END, FIRST, find_runs, probe_rows, take_quiet_runs
from ecusum_fast.engine.runner import Runner, on_device
from ecusum_fast.errors import UsageError
from ecusum_fast.scheduling.backend import Activity
from ecusum_fast.scheduling.sequence import Request


class NativeBackend:
    """It fulfils `Backend`, and has the runner's pool and slots until the next one is made."""

    def __init__(self, runner: Runner) -> None:
        self.runner = runner
        self._lease = runner.lease = object()
        self.scheduler: Scheduler[ControlledSequence] = runner.scheduler()
        capacity = runner.capacity
        self.drafter = Drafter(capacity, Work.of(runner.network)) if capacity.draft_tokens else None
        self.max_batch = capacity.max_batch
        self._sequences: dict[Controller, ControlledSequence] = {}
        self._finished: list[Controller] = []
        self._marked_words: tuple[str, ...] = ()
        self._reads_prompts = False
        self._lists_likeliest = False
        self._steps = self._drawn_tokens = self._drafted_tokens = self._accepted_tokens = 0

    def require_room(self, tokens: int) -> None:
        if tokens > (size := self.runner.capacity.kv_tokens):
            raise UsageError(
                f"the KV pool holds {size:,} tokens, and one sequence may need {tokens:,}. "
                f"Set engine.kv_tokens={tokens} or more, or lower sampling.max_new_tokens."
            )

    def add(self, request: Request, controller: Controller, commands: list[Command]) -> None:
        recipe, size = controller.rules.recipe, self.runner.capacity.kv_tokens
        if len(request.prompt_ids) > size:
            raise UsageError(
                f"the KV pool holds {size:,} tokens, and the text has {len(request.prompt_ids):,}. "
                "Raise engine.kv_tokens."
            )
        if max(recipe.score.window, recipe.score.spike_window) > (ring := self.runner.state.ring):
            raise UsageError(
                f"this request's score has a window of over {ring} tokens. Start the generation "
                "with a recipe that has the longest window."
            )
        self._mark_penalised_words(controller)
        self._reads_prompts |= request.reading is not None
        self._lists_likeliest |= recipe.sampling.logprobs > 0
        sequence = self._sequences[controller] = ControlledSequence(request, controller)
        sequence.obey(commands)
        self.scheduler.add(sequence)

    def remove(self, controller: Controller) -> None:
        sequence = self._sequences.pop(controller)
        (self.scheduler if sequence.slot >= 0 else self.scheduler.waiting).remove(sequence)

    def step(self) -> list[Controller]:
        if self.runner.lease is not self._lease:
            raise UsageError("the decoder has begun another call, and it serves one at a time")
        if self._reads_prompts:
            self._bound_logits()
        if chunks := self.scheduler.schedule():
            self._run(Batch(chunks))
        finished, self._finished = self._finished, []
        return finished

    def running(self) -> list[Controller]:
        return [sequence.controller for sequence in self.scheduler.running]

    def catch_up(self, controller: Controller) -> None:
        self._sequences[controller].catch_up()

    def activity(self) -> Activity:
        counts = self._steps, self._drafted_tokens, self._accepted_tokens
        return Activity(self._drawn_tokens, len(self.scheduler.running), 0, *counts)

    def cache_use(self) -> tuple[int, int]:
        pool = self.scheduler.pool
        return pool.size - pool.available, pool.size

    def _mark_penalised_words(self, controller: Controller) -> None:
        words = controller.policy.penalised_words
        if words and words != self._marked_words:
            if any(other.policy.penalised_words for other in self._sequences):
                raise UsageError(
                    "requests that are in flight together must penalise the same words"
                )
            self.runner.state.mark(controller.rules.vocabulary.word_ids(words))
            self._marked_words = words

    def _bound_logits(self) -> None:
        """While any prompt is being read, let steps take only the tokens whose logits fit."""
        readings = ((s.request.reading, s.prompt_length) for s in self._sequences.values())
        self._reads_prompts = any(reading and reading.next < end for reading, end in readings)
        usual, bound = self.runner.capacity.prefill_tokens, scored_tokens(self.runner.network)
        self.scheduler.prefill_tokens = min(usual, bound) if self._reads_prompts else usual

    def _compute(self, batch: Batch[ControlledSequence]) -> np.ndarray:
        """Run the batch on the device, and return the decode step's record."""
        for sequence in batch.stale:
            sequence.load_slot(self.runner.state)
        if not (found := stretches(batch) if self._reads_prompts else []):
            return self.runner.step(batch)
        wanted = [token for stretch in found for token in stretch.tokens]
        record, logits = self.runner.step_reading(batch, wanted)
        hand_over(found, logits)
        return record

    def _run(self, batch: Batch[ControlledSequence]) -> None:
        if batch.probing and self.runner.takes_guesses:
            add_probe_guesses(batch, self.scheduler, self.runner.capacity.guess_room(batch.rows, 0))
        probe_guesses = batch.drafted if batch.probing else 0
        if self.drafter:
            self.drafter.draft(batch, self.scheduler)
        counts = listed_counts(batch) if self._lists_likeliest else None
        with torch.no_grad(), on_device(self.runner.network.device):
            self.runner.list_next(counts)
            record = self._compute(batch.plan(self.scheduler))
        self.scheduler.advance(batch.chunks)
        runs = find_runs(record, batch)
        if counts is not None:
            note_listed(batch, runs, self.runner.listings[: len(record)].numpy(force=True))
        if self.drafter:
            self.drafter.observe(batch, record, runs)

        taken = int((runs[:, END] - runs[:, FIRST]).sum())
        for sequence, rows in take_quiet_runs(batch, record, runs):
            unused = self._feed(sequence, record[rows].tolist())
            sequence.slot_is_stale |= unused > 0  # The device has gone on without it.
            taken -= unused
        for sequence, rows in probe_rows(batch, record) if batch.probing else ():
            self._feed(sequence, record[rows].tolist())
        self._steps += 1
        self._drawn_tokens += taken
        self._drafted_tokens += len(record) - len(runs) - len(batch.probing) - probe_guesses
        self._accepted_tokens += taken - len(runs)

    def _feed(self, sequence: ControlledSequence, rows: list[list[float]]) -> int:
        """Feed rows until the sequence ends or its tokens change. Return how many are left."""
        for count, row in enumerate(rows, start=1):
            commands = sequence.feed(row)
            if Finish() in commands:
                self.remove(sequence.controller)
                self._finished.append(sequence.controller)
            elif commands and sequence.obey(commands):
                self.scheduler.rewind(sequence)
            else:
                continue
            return len(rows) - count
        return 0
