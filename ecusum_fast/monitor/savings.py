"""What a detector buys at every threshold, from stored traces: tokens saved against answers lost.

An alarm on a trace's last token changes nothing, since the trace ends there anyway.
"""

import tempfile
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, Self

import numpy as np

from ecusum_fast.monitor.detectors.base import just_above
from ecusum_fast.monitor.quality import Labelled

MOST_POINTS = 400
RESTARTS = 1, 2, 3


def _thresholds(peaks: np.ndarray) -> np.ndarray:
    """List a threshold just above each peak, highest first. Between two, higher only saves less.

    Of very many, the highest quarter of MOST_POINTS all stay, and the others are thinned evenly.
    """
    distinct = np.unique(peaks[np.isfinite(peaks)])[::-1]
    if len(distinct) > MOST_POINTS:
        top = MOST_POINTS // 4
        rest = np.linspace(top, len(distinct) - 1, MOST_POINTS - top).round().astype(int)
        distinct = distinct[np.append(np.arange(top), rest)]
    return np.array([just_above(float(peak)) for peak in distinct])


def restarted(
    spent: np.ndarray, lengths: np.ndarray, right: np.ndarray, restarts: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return an item's expected accuracy and cost, over every order of its samples.

    `spent` is [samples, thresholds]: the tokens up to the alarm, or all of them. The attempt after
    the last restart runs to its end.
    """
    alarmed, count = spent < lengths[:, None], len(lengths)
    alarms, quiet_right = alarmed.sum(axis=0), right @ ~alarmed
    quiet_cost = lengths @ ~alarmed

    def mean_if_alarmed(values: np.ndarray) -> np.ndarray:
        return (values * alarmed).sum(axis=0) / np.maximum(alarms, 1)

    accuracy, cost = np.zeros((2, spent.shape[1]))
    reached = np.ones(spent.shape[1])
    for attempt in range(restarts + 1):
        left = count - attempt
        again = reached * np.maximum(alarms - attempt, 0) / left
        accuracy += reached * quiet_right / left
        cost += reached * quiet_cost / left
        if attempt < restarts:
            cost += again * mean_if_alarmed(spent)
        else:
            accuracy += again * mean_if_alarmed(right[:, None])
            cost += again * mean_if_alarmed(lengths[:, None])
        reached = again
    return accuracy, cost


class Savings:
    """`add` every trace, then ask for `curves`.

    The thresholds that matter are known only at the end, so until then each statistic's record
    highs wait in a temporary file, and memory does not grow with the tokens.
    """

    def __enter__(self) -> Self:
        self._file = tempfile.TemporaryFile()
        self._rows: list[tuple[int, bool, bool]] = []
        self._peaks: list[float] = []
        self._items: dict[str, list[int]] = defaultdict(list)
        self._graded = True
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()

    def add(self, trace: Labelled, highest: np.ndarray) -> None:
        """`highest` is the running maximum of the trace's statistic."""
        self._graded &= trace.correct is not None
        right = trace.healthy if trace.correct is None else trace.correct
        self._items[trace.item_id].append(len(self._rows))
        self._rows.append((len(highest), right, trace.truncated))
        before = np.append(-np.inf, highest[:-1])
        places = np.flatnonzero(before[1:] > before[:-1])
        self._peaks.append(before[-1])
        np.concatenate([[2 * len(places)], before[1:][places], places]).tofile(self._file)

    def _spent(self, thresholds: np.ndarray) -> Iterator[np.ndarray]:
        self._file.seek(0)
        for length, _, _ in self._rows:
            size = int(np.fromfile(self._file, count=1)[0])
            highs, places = np.fromfile(self._file, count=size).reshape(2, -1)
            yield np.append(places + 1, length)[np.searchsorted(highs, thresholds)]

    def curves(self) -> dict[str, Any]:
        lengths, right, _ = np.array(self._rows, np.int64).T
        # Without a right answer to lose, the curve still shows what each threshold saves.
        marks = right != 0 if right.any() else np.ones(len(right), bool)
        taus = _thresholds(np.array(self._peaks)[marks])
        caps = _thresholds(lengths[marks].astype(float)).astype(np.int64)
        stopped = np.array(list(self._spent(taus))).reshape(len(lengths), -1)
        result = {
            "right": int(right.sum()),
            "graded": self._graded,
            "detector": self._points("tau", taus, stopped),
            "length_cap": self._points("cap", caps, np.minimum(lengths[:, None], caps)),
        }
        groups = self._sampled()
        if groups:
            rows = [row for group in groups for row in group]
            result["sampled"] = {
                "items": len(groups),
                "samples": len(rows),
                "accuracy": float(np.mean([right[group].mean() for group in groups])),
                "mean_tokens": float(np.mean([lengths[group].mean() for group in groups])),
            }
        return result

    def _sampled(self) -> list[list[int]]:
        """Return the rows of each graded item that has several samples."""
        return [rows for rows in self._items.values() if len(rows) > 1 and self._graded]

    def _points(self, key: str, thresholds: np.ndarray, spent: np.ndarray) -> list[dict[str, Any]]:
        lengths, right, truncated = np.array(self._rows, np.int64).T
        saved = lengths[:, None] - spent
        columns = {
            key: thresholds,
            "right_lost": right @ (saved > 0),
            "tokens_saved": saved.sum(axis=0).astype(np.int64),
            "share_saved": saved.sum(axis=0) / max(lengths.sum(), 1),
        }
        if runaway := truncated @ lengths:
            columns["runaway_share_saved"] = truncated @ saved / runaway
        rows = zip(*(column.tolist() for column in columns.values()), strict=True)
        return [
            dict(zip(columns, values, strict=True)) | outcomes
            for values, outcomes in zip(rows, self.policies(spent), strict=True)
        ]

    def policies(self, spent: np.ndarray) -> list[dict[str, Any]]:
        """Return the mean accuracy and cost under `stop` and `restart_N`, at each threshold."""
        lengths, right, _ = np.array(self._rows, np.int64).T
        items: dict[str, list[Any]] = {}
        if groups := self._sampled():
            kept = right[:, None] * (spent == lengths[:, None])
            items["stop"] = [(kept[rows].mean(axis=0), spent[rows].mean(axis=0)) for rows in groups]
            for count in RESTARTS[: min(map(len, groups)) - 1]:
                items[f"restart_{count}"] = [
                    restarted(spent[rows], lengths[rows], right[rows], count) for rows in groups
                ]
        means = {name: np.mean(values, axis=0).T.tolist() for name, values in items.items()}
        return [
            {n: {"accuracy": each[i][0], "mean_tokens": each[i][1]} for n, each in means.items()}
            for i in range(spent.shape[1])
        ]
