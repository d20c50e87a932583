"""Replay a grid of detectors over traces, reading each trace once and keeping none."""

import itertools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ecusum_fast.monitor.detectors import Detector
from ecusum_fast.monitor.quality import NEVER, Labelled, assess, matched_length_cap
from ecusum_fast.monitor.savings import Savings
from ecusum_fast.monitor.scores import Scores


def _without_threshold(detector: Detector) -> tuple[type, dict[str, Any]]:
    return type(detector), {**vars(detector), "tau": None}


def _highest(detector: Detector, scores: Scores) -> np.ndarray:
    return np.maximum.accumulate(detector.replayed(scores))


def _crossings(highest: np.ndarray, detectors: Sequence[Detector]) -> list[int]:
    # In the statistic's own type, as decoding compares.
    thresholds = np.array([detector.threshold for detector in detectors], highest.dtype)
    found = np.searchsorted(highest, thresholds)
    return np.where(found < len(highest), found, NEVER).tolist()


class Replays:
    """The running maxima of the statistics that were asked for last, one set for each class."""

    def __init__(self) -> None:
        self._known: dict[type, tuple[dict[str, Any], dict[int, tuple[Scores, np.ndarray]]]] = {}

    def highest(self, detector: Detector, scores: Scores) -> np.ndarray:
        kind, settings = _without_threshold(detector)
        if kind not in self._known or self._known[kind][0] != settings:
            self._known[kind] = settings, {}
        known = self._known[kind][1]
        if id(scores) not in known:  # Holding the scores keeps their id their own.
            known[id(scores)] = scores, _highest(detector, scores)
        return known[id(scores)][1]

    def first_alarm(self, detector: Detector, scores: Scores) -> int:
        return _crossings(self.highest(detector, scores), [detector])[0]


def first_alarms(detectors: Sequence[Detector], scores: Scores) -> list[int]:
    """Neighbours that differ only in `tau` share one statistic."""
    groups = (list(group) for _, group in itertools.groupby(detectors, _without_threshold))
    return [alarm for alike in groups for alarm in _crossings(_highest(alike[0], scores), alike)]


def rescore(traces: Iterable[Labelled], detectors: Sequence[Detector]) -> dict[str, Any]:
    """The first detector's figures and `savings` stand at the top; every one's are in `cells`."""
    rows = []
    with Savings() as savings:
        for trace in traces:
            savings.add(trace, highest := _highest(detectors[0], trace.scores))
            found = _crossings(highest, detectors[:1]) + first_alarms(detectors[1:], trace.scores)
            rows.append((len(trace.scores), trace.healthy, trace.truncated, *found))
        curves = savings.curves()
    lengths, healthy, truncated, *alarms = np.array(rows, np.int64).T
    labels = lengths, healthy != 0, truncated != 0
    spent = np.where(np.array(alarms) == NEVER, lengths, np.array(alarms) + 1)
    policies = savings.policies(spent.T)
    cells = [
        {
            "mu0": detector.mu0,
            "lambda": detector.lambda_,
            "tau": detector.threshold,
            **assess(positions, *labels),
            "length_baseline": matched_length_cap(int(healthy @ (positions != NEVER)), *labels),
            **policies[index],
        }
        for index, (detector, positions) in enumerate(zip(detectors, alarms, strict=True))
    ]
    counts = {"n": len(rows), "healthy": int(healthy.sum()), "tokens": int(lengths.sum())}
    return {"detector": detectors[0].name, **counts, **cells[0], "cells": cells, "savings": curves}
