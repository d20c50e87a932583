"""Who holds which state of a recurrent model's pool.

Taking a snapshot copies nothing. The sequence's state becomes the snapshot, and its next step reads
that and writes a new one. Any snapshot may be refused or dropped, at the price of recomputing.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

from ecusum_fast.engine.paging.pages import PagePool


class Snapshot(NamedTuple):
    position: int  # the tokens that it has taken in
    state: int


NOTHING = Snapshot(0, -1)
RECENT = 128  # tokens back, within which all cuts count as equally likely


@dataclass(slots=True)
class Track:
    """A running sequence's. Invariant: `source` is `target`, one of its snapshots, or -1.

    The `logged` tokens after `position` stand in the log from `row` on, until the next step ends.
    """

    target: int  # the state that it writes, which is its alone
    source: int = -1
    position: int = 0  # of the source
    row: int = 0
    logged: int = 0
    marks: list[int] = field(default_factory=list)  # ends of prompt pages that want a snapshot
    shared: list[Snapshot] = field(default_factory=list)  # at such ends
    own: list[Snapshot] = field(default_factory=list)  # after the prompt, ascending

    @property
    def latest(self) -> Snapshot:
        return (self.own or self.shared or [NOTHING])[-1]


class StatePool:
    """Of `size` states, one is kept for each of `slots` sequences, and the rest are snapshots."""

    def __init__(self, size: int, slots: int, most: int) -> None:
        """A sequence has at most `most` snapshots of its own, and one more for a probe."""
        self.tracks: dict[int, Track] = {}  # by slot
        self.states = PagePool(size)
        self.most, self.has_snapshots, self._slots = most, size > slots, slots

    @property
    def _spare(self) -> int:
        return self.states.available - (self._slots - len(self.tracks))

    def can_share(self, key: bytes) -> bool:
        """Tell whether it may share a snapshot, which must not take an empty slot's state."""
        held = self.states.share([key])
        fits = bool(held) and self._spare >= 0
        for state in held:
            self.states.release(state)
        return fits

    def open(self, slot: int, position: int = 0, key: bytes | None = None) -> Track:
        """From the start, or from the shared snapshot of that key."""
        shared = [Snapshot(position, state) for state in self.states.share([key] if key else [])]
        track = self.tracks[slot] = Track(self.states.allocate(), shared=shared)
        track.position, track.source = track.latest
        return track

    def close(self, slot: int) -> None:
        track = self.tracks.pop(slot)
        for state in (*(snapshot.state for snapshot in track.shared + track.own), track.target):
            self.states.release(state)

    def restore(self, track: Track, position: int) -> None:
        """Go back to the last snapshot that has taken in no more than that."""
        for snapshots in track.own, track.shared:
            while snapshots and snapshots[-1].position > position:
                self.states.release(snapshots.pop().state)
        (track.position, track.source), track.logged = track.latest, 0

    def keep(self, track: Track, key: bytes | None = None, urgent: bool = False) -> None:
        """Make a snapshot of its source, and offer it under `key`.

        If it is `urgent` or has a key, another sequence's last one may go for it.
        """
        if track.source != track.target:
            return
        if key and self.can_share(key):  # Another sequence came first.
            track.shared.append(Snapshot(track.position, *self.states.share([key])))
            return
        while not key and track.own and len(track.own) >= self.most + urgent:
            self._thin(track)
        if not (self._spare or self._make_room(track, urgent or key is not None)):
            return
        (track.shared if key else track.own).append(Snapshot(track.position, track.source))
        if key:
            self.states.publish(key, track.source)
        track.target = self.states.allocate()

    def forget(self, track: Track) -> None:
        """Drop its own snapshots."""
        while self._droppable(track):
            self._thin(track)

    def _droppable(self, track: Track) -> int:
        """Return its first pages, that many. The last of them may be what this step reads."""
        return len(track.own) - (bool(track.own) and track.own[-1].state == track.source)

    def _make_room(self, track: Track, urgent: bool) -> bool:
        """The sequence with the most gives one up, if that leaves it no poorer than this one."""
        richest = max(self.tracks.values(), key=self._droppable)
        if self._droppable(richest) < len(track.own) + 2 and (track.own or not urgent):
            richest = track
        if room := self._droppable(richest) > 0:
            self._thin(richest)
        return room

    def _thin(self, track: Track) -> None:
        """Drop the snapshot whose gap is least for its age, so that gaps grow with distance."""
        own, now = track.own, track.position + 1
        places = [(track.shared or [NOTHING])[-1].position, *(s.position for s in own), now]

        def loss(index: int) -> float:
            return (places[index + 2] - places[index]) / (now - places[index + 2] + RECENT)

        self.states.release(own.pop(min(range(self._droppable(track)), key=loss)).state)
