"""Which guessed tokens a step checks: the likeliest ones that its spare capacity pays for."""

from typing import Any

import numpy as np

from ecusum_fast.engine.capacity import Capacity
from ecusum_fast.engine.controlled import ControlledSequence
from ecusum_fast.engine.cost import Step, Work
from ecusum_fast.engine.drafts import guessing
from ecusum_fast.engine.paging.batch import CACHED, DRAFTED, PAGES, SIZE, SLOT, Batch
from ecusum_fast.engine.paging.scheduler import Scheduler
from ecusum_fast.kernels.attention.paging import PAGE
from ecusum_fast.kernels.support.jit import helper, kernel

LEAST_GAIN = 0.15  # However free its row seems, a token that is less likely is not drafted.
RANKS = 128  # Gains are ranked by a histogram, which is quicker than sorting them.


@helper
def _rank(gain: float) -> int:
    return int((1 - gain) * RANKS)


@kernel()
def _ranked(gains: Any, most: int) -> Any:
    """Return the tokens and their gain up to each rank that has any, from 0 and up to `most`."""
    counts, sums = np.zeros(RANKS), np.zeros(RANKS)
    for gain in gains.flat:
        if gain > 0:
            counts[_rank(gain)] += 1
            sums[_rank(gain)] += gain
    totals, size = np.zeros((3, RANKS + 1)), 0
    for rank in range(RANKS):
        taken = min(counts[rank], most - totals[0, size])
        if taken:
            totals[0, size + 1] = totals[0, size] + taken
            totals[1, size + 1] = totals[1, size] + sums[rank] * taken / counts[rank]
            totals[2, size + 1], size = rank, size + 1
    return totals[:, : size + 1]


@kernel()
def _choose(gains: Any, last: int, quota: int, counts: Any) -> None:
    """Count each row's tokens that rank before `last`, and `quota` in all of those at it.

    Gains fall along a draft, so what is chosen is a prefix of each.
    """
    for column in range(gains.shape[1]):
        for row in range(len(gains)):
            rank = _rank(gains[row, column])
            if counts[row] == column and (rank < last or (rank == last and quota > 0)):
                counts[row], quota = column + 1, quota - (rank == last)


def add_probe_guesses(batch: Batch[ControlledSequence], scheduler: Scheduler, room: int) -> None:
    """Draft each probe's guess. One that finds no room waits for the next step."""
    for index in batch.probing:
        sequence = batch.sequences[index]
        if guess := sequence.probe_guess[:room]:
            count = scheduler.lend(sequence, len(guess))
            batch.widen(count)
            batch.drafts[index, :count], room = guess[:count], room - count
            batch.table[[DRAFTED, PAGES], index] = count, len(sequence.pages)


class Drafter:
    """Call `draft` before a step, while new sequences are still stale, and `observe` after it."""

    def __init__(self, capacity: Capacity, work: Work) -> None:
        self._capacity, self._work = capacity, work
        tokens = min(4 * capacity.kv_tokens, 16_384 * capacity.max_batch)
        self._index = guessing.new_index(capacity.max_batch, tokens)

    def draft(self, batch: Batch[ControlledSequence], scheduler: Scheduler) -> None:
        """Add drafts to the batch, on pages that `scheduler` lends."""
        capacity, table = self._capacity, batch.table
        for sequence in batch.stale:
            key = hash(tuple(sequence.request.prompt_ids))
            end = sequence.prompt_length + sequence.controller.transcript.limit
            tokens = np.array(sequence.tokens, np.int32)
            guessing.load(self._index, sequence.slot, key, tokens, end)
        rows, lengths = batch.tokens, table[CACHED] + table[SIZE]
        if (room := capacity.guess_room(rows, batch.drafted)) < 1:
            return

        step = Step(self._work, capacity.free_rows, rows, int(lengths.sum()), len(lengths))
        shape = len(lengths), capacity.draft_tokens
        gains = np.zeros(shape, np.float32)
        batch.widen(capacity.draft_tokens)
        least = max(LEAST_GAIN, step.break_even())
        guessing.propose(self._index, table[SLOT], least, batch.drafts, gains)
        counts, sums, ranks = _ranked(gains, room)
        if len(counts) == 1 or not (best := step.best(counts, sums)):
            return

        _choose(gains, int(ranks[best]), int(counts[best] - counts[best - 1]), table[DRAFTED])
        for index in np.flatnonzero(lengths + table[DRAFTED] > table[PAGES] * PAGE).tolist():
            sequence = batch.sequences[index]
            table[DRAFTED, index] = scheduler.lend(sequence, table.item(DRAFTED, index))
            table[PAGES, index] = len(sequence.pages)

    def observe(self, batch: Batch, record: np.ndarray, runs: np.ndarray) -> None:
        """Take in the drawn tokens. A sequence that keeps fewer is stale, or finished."""
        slots = batch.table[SLOT]
        guessing.observe(self._index, slots[slots >= 0], record, runs)
