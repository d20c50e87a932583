"""Alarms by lot: the control that shows whether a detector earned its remedy's gain.

Each attempt of a sequence draws one lot from its key, and reads nothing of its trace. The lot says
after how many tokens of that attempt it alarms, if at all, and how far back the change point lies.
"""

import hashlib
from typing import Any, NamedTuple, Self

import numpy as np
from pydantic import model_validator

from ecusum_fast.monitor.detectors.incremental import Incremental
from ecusum_fast.monitor.detectors.packed import unpack
from ecusum_fast.monitor.scores import Scores


class Lot(NamedTuple):
    chance: float
    wait: float  # the tokens of the attempt that come before the alarm's own
    depth: float  # the tokens from the change point to the alarm, with its own


class Random(Incremental):
    name: str = "random"
    like: str | None = None  # the run whose alarms it matches
    lengths: str | None = None  # a vanilla run, which tells how long sequences last
    lot_seed: int = 0
    table: tuple[str, ...] = ()  # each attempt's lots, packed
    needs_baseline = False

    @model_validator(mode="after")
    def _holds_whole_lots(self) -> Self:
        if any(len(unpack(lots)) % len(Lot._fields) for lots in self.table):
            raise ValueError("its table is damaged")
        if self.tau is not None:
            raise ValueError("detector=random has no threshold to set. It alarms as its run did.")
        return self

    @property
    def objection(self) -> str | None:
        return None if self.table else "needs a run whose alarms it matches: add detector.like=RUN"

    def default_threshold(self) -> float:
        return 1.0

    def advance(
        self, scores: Scores, start: int, end: int, values: np.ndarray, memory: Any
    ) -> None:
        if scores.attempt not in memory:
            memory[scores.attempt] = self._lot(scores)
        values[start:end] = 0
        if lot := memory[scores.attempt]:
            values[max(start, _since(scores) + int(lot.wait)) : end] = 1

    def memory(self, length: int) -> dict[int, Lot | None]:
        return {}

    def change_point(self, scores: Scores) -> int:
        lot = self._lot(scores)
        return max(0, len(scores) - int(lot.depth if lot else 0))

    def earliest_change_point(self, scores: Scores) -> int:
        return 0

    def _lot(self, scores: Scores) -> Lot | None:
        self.require_ready()
        if scores.attempt >= len(self.table):
            return None
        lots = unpack(self.table[scores.attempt]).reshape(-1, len(Lot._fields))
        name = f"{self.lot_seed}:{scores.key}:{scores.attempt}".encode()
        uniform = int.from_bytes(hashlib.blake2b(name, digest_size=6).digest()) / 2**48
        drawn = int(np.searchsorted(lots[:, 0].cumsum(), uniform, side="right"))
        return Lot(*lots[drawn].tolist()) if drawn < len(lots) else None


def _since(scores: Scores) -> int:
    """Return the position at which the present attempt began."""
    return int(scores.resets.max(initial=0))
