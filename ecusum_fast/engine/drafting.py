"""Which guessed tokens a step checks: the likeliest ones that its spare capacity pays for."""

from typing import NamedTuple

import numpy as np

from ecusum_fast.engine import guessing
from ecusum_fast.engine.capacity import Capacity
from ecusum_fast.engine.cost import Step, Work
from ecusum_fast.engine.scheduler import Chunk, Scheduler
from ecusum_fast.kernels.attention.paging import PAGE

LEAST_GAIN = 0.15  # However free its row seems, a token that is less likely is not drafted.


class Drafts(NamedTuple):
    """Tokens that follow the chunks of a step. Each gets a row of logits of its own."""

    counts: np.ndarray  # [chunks]
    guesses: np.ndarray  # int32 [rows that may draw]: what the next row assumes, or -1


class Drafter:
    """Call `draft` before a step, while new sequences are still stale, and `observe` after it."""

    def __init__(self, capacity: Capacity, work: Work) -> None:
        self._capacity, self._work = capacity, work
        tokens = min(4 * capacity.kv_tokens, 16_384 * capacity.max_batch)
        self._index = guessing.new_index(capacity.max_batch, tokens)
        self._slots = np.empty(0, np.int64)  # of the step's chunks that draw

    def draft(self, chunks: list[Chunk], scheduler: Scheduler) -> Drafts | None:
        """Pages that the drafts need are borrowed from `scheduler`."""
        capacity = self._capacity
        for sequence in [s for s, _, draws in chunks if s.stale and draws]:
            key, end = hash(tuple(sequence.request.prompt_ids)), sequence.prompt_length
            tokens = np.array(sequence.tokens, np.int32)
            guessing.load(self._index, sequence.slot, key, tokens, end + sequence.limit)
        slots = np.array([sequence.slot if draws else -1 for sequence, _, draws in chunks])
        self._slots = slots[slots >= 0]
        rows, lengths = sum([c.size for c in chunks]), guessing.lengths(self._index)[slots]
        if rows >= capacity.max_rows or not len(self._slots):
            return None

        context = int(lengths[slots >= 0].sum())
        step = Step(self._work, capacity.free_rows, rows, context, len(self._slots))
        shape = len(chunks), capacity.draft_tokens + 1
        tokens, gains = np.empty(shape, np.int32), np.zeros(shape, np.float32)
        guessing.propose(self._index, slots, max(LEAST_GAIN, step.break_even()), tokens, gains)
        # Gains fall along a draft, so the best of them all make a prefix of each.
        places = np.flatnonzero(gains)
        places = places[np.argsort(-gains.flat[places], kind="stable")[: capacity.max_rows - rows]]
        if not len(places) or not (count := step.best(gains.flat[places])):
            return None

        counts = np.bincount(places[:count] // shape[1], minlength=len(chunks))
        for index in np.flatnonzero((lengths - 1) % PAGE + counts >= PAGE).tolist():
            counts[index] = scheduler.lend(chunks[index].sequence, int(counts[index]))
        if not counts.any():
            return None
        tokens[np.arange(len(chunks)), counts] = -1
        return Drafts(counts, tokens[np.arange(shape[1]) < counts[:, None] + (slots[:, None] >= 0)])

    def observe(self, record: np.ndarray, runs: np.ndarray) -> None:
        """Take in the drawn tokens. A sequence that keeps fewer is stale, or finished."""
        guessing.observe(self._index, self._slots, record, runs)
