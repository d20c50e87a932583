"""The scheduler of a model that has a recurrent state beside its pages.

A cut only lowers `cached_tokens`. Before each step, a sequence whose state has gone past that
falls back to a snapshot, and the tokens since then run again like those of a prompt.
"""

from itertools import takewhile

import numpy as np

from ecusum_fast.engine.paging.scheduler import Chunk, Scheduler
from ecusum_fast.engine.paging.sequence import Sequence
from ecusum_fast.engine.paging.states import StatePool, Track
from ecusum_fast.kernels.attention.paging import PAGE
from ecusum_fast.kernels.support import runs


class RecurrentScheduler(Scheduler):
    """Steps write to the two halves of the log in turn, each of `log_rows` drafted tokens."""

    def __init__(
        self, pages: int, max_batch: int, prefill_tokens: int, states: StatePool, log_rows: int
    ) -> None:
        super().__init__(pages, max_batch, prefill_tokens)
        self.states = states
        self.recomputed = 0  # tokens that ran again for want of a state
        self._log_rows, self._half = log_rows, 0
        self._planned: list[list[int]] = []  # each chunk's place in the log, and its drafts
        self._known = 0  # the published pages of the prompt that was last given its share

    def schedule(self) -> list[Chunk]:
        for sequence in self.running:
            track = self.states.tracks[sequence.slot]
            if not 0 <= sequence.cached_tokens - track.position <= track.logged:
                self._fall_back(sequence, track)
            self._set_aside(sequence, track)
        return super().schedule()

    def runs(self, chunks: list[Chunk], drafted: np.ndarray) -> np.ndarray:
        if drafted.sum() > self._log_rows:
            raise ValueError(f"the log holds {self._log_rows} drafted tokens, not {drafted.sum()}")
        table = np.empty((len(chunks), runs.COLUMNS), np.int32)
        tracks = [self.states.tracks[chunk.sequence.slot] for chunk in chunks]
        table[:, [runs.SIZE, runs.SOURCE, runs.TARGET, runs.REPLAYED, runs.READ]] = [
            (size, track.source, track.target, sequence.cached_tokens - track.position, track.row)
            for (sequence, size, _), track in zip(chunks, tracks, strict=True)
        ]
        spans = table[:, runs.SIZE] + drafted
        table[:, runs.FIRST], table[:, runs.DRAFTED] = spans.cumsum() - spans, drafted
        table[:, runs.WRITTEN] = self._half * self._log_rows + drafted.cumsum() - drafted
        self._planned = table[:, [runs.WRITTEN, runs.DRAFTED]].tolist()
        return table

    def advance(self, chunks: list[Chunk]) -> None:
        super().advance(chunks)
        for track in self.states.tracks.values():
            track.logged = 0  # The next step overwrites the rows of those that did not run.
        for (sequence, _, _), (row, drafted) in zip(chunks, self._planned, strict=True):
            track = self.states.tracks[sequence.slot]
            track.source, track.position = track.target, sequence.cached_tokens
            track.row, track.logged = row, drafted
        self._half ^= 1

    def remove(self, sequence: Sequence) -> None:
        self.states.close(sequence.slot)
        super().remove(sequence)

    def _fall_back(self, sequence: Sequence, track: Track) -> None:
        if sequence.cached_tokens < track.position:
            self.states.restore(track, sequence.cached_tokens)
        self.recomputed += sequence.cached_tokens - track.position
        sequence.cached_tokens = track.position
        if track.position < len(sequence.page_keys) * PAGE:  # Nothing may write to a shared page.
            self._shrink(sequence, track.position // PAGE)

    def _set_aside(self, sequence: Sequence, track: Track) -> None:
        """Take a snapshot if this is a place for one."""
        position, gap = track.position, sequence.snapshot_gap
        if position in track.marks:
            self.states.keep(track, sequence.page_keys[position // PAGE - 1])
        elif sequence.probe_start:
            if sequence.cached_tokens == sequence.cached_after_probe:
                self.states.keep(track, urgent=True)
        elif not (gap and self.states.most):
            self.states.forget(track)
        elif position >= max(track.latest.position + gap, sequence.prompt_length):
            self.states.keep(track)

    def _chunk(self, sequence: Sequence, budget: int) -> Chunk:
        """It ends at the next place for a snapshot."""
        stops = *self.states.tracks[sequence.slot].marks, sequence.cached_after_probe
        ahead = [stop - sequence.cached_tokens for stop in stops if stop > sequence.cached_tokens]
        return super()._chunk(sequence, min([budget, *ahead]))

    def _share(self, sequence: Sequence) -> None:
        """Pages are of no use without the state at their end."""
        super()._share(sequence)
        pages = self._known = len(sequence.pages)
        while pages and not self.states.can_share(sequence.page_keys[pages - 1]):
            pages -= 1
        self._shrink(sequence, pages)

    def _coming(self, sequence: Sequence) -> list[bytes]:
        marks = self.states.tracks[sequence.slot].marks
        return [
            sequence.page_keys[mark // PAGE - 1] for mark in marks if mark > sequence.cached_tokens
        ]

    def _seat(self, sequence: Sequence) -> None:
        """Snapshots are wanted where its prompt parts from an earlier one and from the next one,
        and at its last whole page if it may go back."""
        keys, shared = sequence.page_keys, len(sequence.pages)
        super()._seat(sequence)
        track = self.states.open(sequence.slot, shared * PAGE, keys[shared - 1] if shared else None)
        following = self.waiting[0].shared_keys if self.waiting else []
        alike = takewhile(lambda pair: pair[0] == pair[1], zip(keys, following, strict=False))
        ends = {self._known, len(list(alike)), len(keys) if sequence.snapshot_gap else 0}
        if self.states.has_snapshots:
            track.marks = sorted(end * PAGE for end in ends if end > shared)
