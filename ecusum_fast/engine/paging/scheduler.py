"""Continuous batching: which tokens of which sequences run in the next step."""

from collections import deque
from typing import Generic, NamedTuple

import numpy as np

from ecusum_fast.engine.paging.pages import PagePool, pages_for, prefix_keys
from ecusum_fast.engine.paging.sequence import S, Sequence
from ecusum_fast.kernels.attention.paging import PAGE


class Chunk(NamedTuple):
    """The next `size` uncached tokens of a sequence. If they are its last, a token is drawn."""

    sequence: Sequence
    size: int
    draws: bool


class Scheduler(Generic[S]):
    """Every decoding sequence runs in every step; prefill shares `prefill_tokens` a step.

    When the pool is full the youngest sequence gives up its pages and waits to be recomputed.
    Drafts only borrow free pages, which go back as soon as a sequence needs them.
    """

    def __init__(self, pages: int, max_batch: int, prefill_tokens: int) -> None:
        self.pool = PagePool(pages)
        self.prefill_tokens = prefill_tokens
        self.waiting: deque[S] = deque()
        self.running: list[S] = []  # oldest first
        self.preemptions = 0
        self._slots = list(reversed(range(max_batch)))
        self._decoding: dict[int, Chunk] = {}  # by slot, since making one at each step is slow
        self._borrowers: dict[int, S] = {}

    def add(self, sequence: S) -> None:
        sequence.page_keys = prefix_keys(sequence.request.prompt_ids)
        self.waiting.append(sequence)

    def schedule(self) -> list[Chunk]:
        chunks, budget = [], self.prefill_tokens
        for sequence in self.running:  # Preemption shortens the list from its far end.
            length = len(sequence.tokens)
            if length > len(sequence.pages) * PAGE and not self._grow(sequence):
                break
            pending = length - sequence.cached_tokens
            if pending == 1:
                chunks.append(self._decoding[sequence.slot])
            elif budget:
                chunks.append(self._chunk(sequence, budget))
                budget -= chunks[-1].size
        return chunks + self._admit(budget)

    def runs(self, chunks: list[Chunk], drafted: np.ndarray) -> np.ndarray | None:
        """Plan where a recurrent model's states come from and go, once the drafts are known."""
        return None

    def advance(self, chunks: list[Chunk]) -> None:
        """Record that the chunks have run, and offer the prompt pages that they completed."""
        for sequence, size, _ in chunks:
            start = sequence.cached_tokens
            sequence.cached_tokens = start + size
            if start < sequence.prompt_length:
                keys = sequence.page_keys
                for index in range(start // PAGE, min(sequence.cached_tokens // PAGE, len(keys))):
                    self.pool.publish(keys[index], sequence.pages[index])

    def lend(self, sequence: S, tokens: int) -> int:
        """Give cells to that many drafted tokens for this step. Return how many got one."""
        length, pages = len(sequence.tokens), sequence.pages
        self._borrowers[sequence.slot] = sequence
        while len(pages) * PAGE < length + tokens and self.pool.available:
            pages.append(self.pool.allocate())
        return min(tokens, len(pages) * PAGE - length)

    def rewind(self, sequence: S) -> None:
        """After a backtrack: free whole pages, and feed the last token again if none is new."""
        sequence.cached_tokens = min(sequence.cached_tokens, len(sequence.tokens) - 1)
        self._shrink(sequence, pages_for(len(sequence.tokens)))

    def remove(self, sequence: S) -> None:
        self.running.remove(sequence)
        self._shrink(sequence, 0)
        self._slots.append(sequence.slot)
        del self._decoding[sequence.slot]
        self._borrowers.pop(sequence.slot, None)
        sequence.slot, sequence.cached_tokens, sequence.slot_is_stale = -1, 0, True

    def preempt(self, sequence: S) -> None:
        self.remove(sequence)
        self.waiting.appendleft(sequence)
        self.preemptions += 1

    def _chunk(self, sequence: S, budget: int) -> Chunk:
        return Chunk(
            sequence, min(sequence.pending_tokens, budget), sequence.pending_tokens <= budget
        )

    def _share(self, sequence: S) -> None:
        """Give it the pages of as much of its prompt as need not run again."""
        sequence.pages.extend(self.pool.share(sequence.shared_keys))

    def _coming(self, sequence: S) -> list[bytes]:
        """Return the keys that this running sequence is about to offer."""
        return sequence.page_keys[sequence.cached_tokens // PAGE :]

    def _seat(self, sequence: S) -> None:
        sequence.cached_tokens, sequence.slot = len(sequence.pages) * PAGE, self._slots.pop()
        self.running.append(sequence)
        self._decoding[sequence.slot] = Chunk(sequence, 1, True)
        self._grow(sequence)

    def _reclaim(self) -> None:
        """Free the pages that hold nothing but rejected drafts."""
        while self._borrowers:
            _, sequence = self._borrowers.popitem()
            self._shrink(sequence, pages_for(len(sequence.tokens)))

    def _shrink(self, sequence: S, pages: int) -> None:
        while len(sequence.pages) > pages:
            self.pool.release(sequence.pages.pop())

    def _grow(self, sequence: S) -> bool:
        """Give every token a cell. False if the sequence itself had to be preempted."""
        while len(sequence.pages) < pages_for(len(sequence.tokens)):
            if self.pool.available:
                sequence.pages.append(self.pool.allocate())
            elif self._borrowers:
                self._reclaim()
            else:
                self.preempt(self.running[-1])
                if sequence.slot < 0:
                    return False
        return True

    def _admit(self, budget: int) -> list[Chunk]:
        if not (self.waiting and self._slots):
            return []
        self._reclaim()
        chunks: list[Chunk] = []
        deferred: list[S] = []
        unwritten = {key for s in self.running for key in self._coming(s)}
        while self.waiting and budget and len(deferred) < len(self._slots):
            sequence = self.waiting.popleft()
            self._share(sequence)
            missing_keys = sequence.shared_keys[len(sequence.pages) :]
            needed = pages_for(len(sequence.tokens)) - len(sequence.pages)
            # A page to spare for each running sequence, or the newcomer would be preempted at once.
            full = needed + len(self.running) > self.pool.available
            if full or not unwritten.isdisjoint(missing_keys):
                # In the second case another sequence is writing this prefix: share it next step.
                self._shrink(sequence, 0)
                deferred.append(sequence)
                if full:
                    break
                continue
            self._seat(sequence)
            unwritten.update(self._coming(sequence))
            chunks.append(self._chunk(sequence, budget))
            budget -= chunks[-1].size
        self.waiting.extendleft(reversed(deferred))
        return chunks
