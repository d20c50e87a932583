"""A step's chunks as one table, with their drafts. It spares each reader a walk through Python."""

from itertools import compress
from typing import Generic

import numpy as np

from ecusum_fast.engine.paging.scheduler import Chunk, Scheduler
from ecusum_fast.engine.paging.sequence import S
from ecusum_fast.kernels.decode_step.layout import PROBED

# A chunk's tokens and the cached ones before them, its slot if it draws (PROBED for a probe) or
# else -1, the pages of its sequence, and the drafted tokens that follow it.
SIZE, CACHED, SLOT, PAGES, DRAFTED = range(5)


class Batch(Generic[S]):
    """`table` has a column for each chunk. Chunk i's draft is `drafts[i, : table[DRAFTED, i]]`.

    Each drafted token gets a row of logits, after the row of its chunk. `probing` lists the chunks
    whose rows are a probe's. Their sequences are not among those `drawing`.
    """

    def __init__(self, chunks: list[Chunk]) -> None:
        self.chunks = chunks
        self.sequences: tuple[S, ...]
        self.sequences, sizes, draws = zip(*chunks, strict=True) if chunks else ((), (), ())
        sequences, self.table = self.sequences, np.zeros((5, len(chunks)), np.int64)
        self.table[SIZE], self.table[CACHED] = sizes, [s.cached_tokens for s in sequences]
        self.table[SLOT] = [s.slot for s in sequences]
        self.table[PAGES] = [len(s.pages) for s in sequences]
        self.drawing: tuple[S, ...] = sequences
        self.probing = [
            index for index, s in enumerate(sequences) if s.probe_start and draws[index]
        ]
        if self.probing or not all(draws):
            self.table[SLOT, np.logical_not(draws)] = -1
            self.table[SLOT, self.probing] = PROBED
            self.drawing = tuple(s for s in compress(sequences, draws) if not s.probe_start)
        self.stale = [sequence for sequence in self.drawing if sequence.slot_is_stale]
        self.drafts = np.empty((len(chunks), 0), np.int32)
        self.runs: np.ndarray | None = None

    @property
    def tokens(self) -> int:
        return int(self.table[SIZE].sum()) + self.drafted

    @property
    def rows(self) -> int:
        """Return the number of rows of logits."""
        return len(self.drawing) + len(self.probing) + self.drafted

    @property
    def drafted(self) -> int:
        return int(self.table[DRAFTED].sum())

    def plan(self, scheduler: Scheduler) -> "Batch":
        """Settle a recurrent model's `runs`. Call it once the drafts are added."""
        self.runs = scheduler.runs(self.chunks, self.table[DRAFTED])
        return self

    def widen(self, tokens: int) -> None:
        """Make room for drafts of that length."""
        if (more := tokens - self.drafts.shape[1]) > 0:
            self.drafts = np.hstack([self.drafts, np.empty((len(self.drafts), more), np.int32)])
