"""MGT-B (arXiv 2607.20129): windows are scored, ranked among healthy ones, and bet against.

A window's p-value is (1 + k) / (n + 1), where k of n healthy windows at a like position score at
least as high. Then e is the mean of g p^(g - 1) over `gammas`, and log E = max(0, log E) + ln e.
Each token has the log E of the last window that has ended.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator

from ecusum_fast.errors import CannotCalibrate
from ecusum_fast.monitor.detectors.incremental import Incremental
from ecusum_fast.monitor.detectors.mgtb_features import FEATURES, Index, advance_features
from ecusum_fast.monitor.detectors.packed import pack, unpack
from ecusum_fast.monitor.scores import PLAIN_SCORES, Scores


@dataclass
class _Memory:
    """`features` and `log_e` have a row for each window."""

    capacity: int
    features: np.ndarray
    log_e: np.ndarray
    index: Index | None = None  # It is made once the prompt is known.


class Mgtb(Incremental):
    name: str = "mgtb"
    window: int = Field(default=64, ge=2)
    stride: int = Field(default=32, ge=1)
    shortest_ngram: int = Field(default=6, ge=1)
    longest_ngram: int = Field(default=8, ge=1, le=64)
    weights: tuple[float, float, float, float, float, float] = 0.15, 0.1, 0.2, 0.35, 0.18, 0.02
    positions: tuple[int, ...] = 0, 512, 1024, 2048, 4096  # where each band of windows begins
    gammas: tuple[Annotated[float, Field(gt=0, lt=1)], ...] = Field(
        default=(0.1, 0.3, 0.5, 0.7), min_length=1
    )
    lowest_p: float = Field(default=1e-6, gt=0, le=1)
    margin: int = Field(default=64, ge=0)  # tokens that are cut before the last calm window
    quiet_windows: int = Field(default=2, ge=0)  # They raise no alarm after a backtrack.
    table: tuple[str, ...] = ()  # each band's healthy scores, sorted and packed
    needs = PLAIN_SCORES

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if not self.shortest_ngram <= self.longest_ngram <= self.window:
            raise ValueError("shortest_ngram, longest_ngram and window must be in ascending order")
        if self.positions[:1] != (0,) or any(a >= b for a, b in pairwise(self.positions)):
            raise ValueError("positions must rise from 0")
        bands = [unpack(band) for band in self.table]
        if bands and (len(bands) != len(self.positions) or not any(map(len, bands))):
            raise ValueError("its table is not of these positions. Calibrate again.")
        return self

    @property
    def objection(self) -> str | None:
        missing = "ranks windows among healthy ones: give it a calibration, or calibration=auto"
        return None if self.table else missing

    def adapted(self, healthy: Sequence[Scores]) -> Self:
        bands: list[list[float]] = [[] for _ in self.positions]
        for scores in healthy:
            for number, features in enumerate(self.features(scores)):
                bands[self._band(number)].append(self._score(features))
        if not any(bands):
            raise CannotCalibrate(
                f"detector=mgtb needs healthy traces of {self.window} tokens or more, and "
                "these are shorter. Lower detector.window."
            )
        return self.changed(table=[pack(sorted(band)) for band in bands])

    def features(self, scores: Scores) -> np.ndarray:
        """Return [windows, FEATURES]. It needs no calibration."""
        memory = self.memory(len(scores))
        self._advance_features(scores, 0, len(scores), memory)
        return memory.features

    def evidence(self, scores: Scores) -> np.ndarray:
        """Return each window's log E."""
        memory = self.memory(count := len(scores))
        self.advance(scores, 0, count, np.empty(count), memory)
        return memory.log_e

    def change_point(self, scores: Scores) -> int:
        """Return the place `margin` tokens before the last window whose log E was at most 0."""
        calm = np.flatnonzero(self.evidence(scores) <= 0)
        return max(0, int(calm[-1]) * self.stride - self.margin) if len(calm) else 0

    def memory(self, length: int) -> _Memory:
        windows = self._windows(length)
        return _Memory(length, np.empty((windows, len(FEATURES))), np.empty(windows))

    def advance(
        self, scores: Scores, start: int, end: int, values: np.ndarray, memory: Any
    ) -> None:
        self.require_ready()
        self._advance_features(scores, start, end, memory)
        resets = set(scores.resets.tolist())
        # A value holds until the next window ends, or a reset comes.
        ends = map(self._end, range(self._windows(start), self._windows(end)))
        changes = {start, end, *(count - 1 for count in ends)}
        changes.update(reset for reset in resets if start < reset < end)
        for position, following in pairwise(sorted(changes)):
            number = self._windows(position + 1) - 1
            since = max((reset for reset in resets if reset <= position), default=None)
            older = self._windows(since or 0)  # the windows that ended before the last reset
            if number >= older and self._end(number) == position + 1:
                before = max(0.0, memory.log_e[number - 1]) if number > older else 0.0
                memory.log_e[number] = before + self._log_bet(memory.features[number], number)
            level = memory.log_e[number] if number >= older else 0.0
            is_quiet = since is not None and number < older + self.quiet_windows
            values[position:following] = min(level, 0.0) if is_quiet else level

    def _windows(self, tokens: int) -> int:
        """Count the windows that have ended after so many tokens."""
        return max(0, (tokens - self.window) // self.stride + 1)

    def _end(self, number: int) -> int:
        return self.window + number * self.stride

    def _band(self, number: int) -> int:
        return sum(position <= self._end(number) for position in self.positions) - 1

    def _score(self, features: np.ndarray) -> float:
        return sum(w * feature for w, feature in zip(self.weights, features.tolist(), strict=True))

    def _log_bet(self, features: np.ndarray, number: int) -> float:
        """A band that no healthy trace reached borrows the nearest, or no runaway could alarm."""
        own, filled = self._band(number), [band for band, text in enumerate(self.table) if text]
        healthy = unpack(self.table[min(filled, key=lambda band: abs(band - own))])
        as_high = len(healthy) - int(np.searchsorted(healthy, self._score(features)))
        p = max((1 + as_high) / (len(healthy) + 1), self.lowest_p)
        return float(np.log(sum(g * p ** (g - 1) for g in self.gammas) / len(self.gammas)))

    def _advance_features(self, scores: Scores, start: int, end: int, memory: _Memory) -> None:
        if memory.index is None:
            lengths = self.longest_ngram - self.shortest_ngram + 1
            memory.index = Index.after(scores.prompt_ids, memory.capacity, lengths)
        columns = tuple(map(scores.required, ("token_ids", *PLAIN_SCORES)))
        shape = self.window, self.stride, self.shortest_ngram
        advance_features(columns, start, end, shape, tuple(memory.index), memory.features)
