"""Replay a grid of detectors over traces, reading each trace once and keeping none."""

import itertools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ecusum_fast.monitor.detectors import Detector
from ecusum_fast.monitor.quality import NEVER, Labelled, assess, matched_length_cap
from ecusum_fast.monitor.scores import Scores


def first_alarms(detectors: Sequence[Detector], scores: Scores) -> list[int]:
    """Neighbours that differ only in `tau` share one statistic."""
    alarms = []
    for _, group in itertools.groupby(detectors, lambda d: {**vars(d), "tau": None}):
        alike = list(group)
        highest = np.maximum.accumulate(alike[0].statistic(scores))
        # In the statistic's own type, as the live kernel compares.
        thresholds = np.array([detector.threshold for detector in alike], highest.dtype)
        found = np.searchsorted(highest, thresholds)
        alarms += np.where(found < len(scores), found, NEVER).tolist()
    return alarms


def rescore(traces: Iterable[Labelled], detectors: Sequence[Detector]) -> dict[str, Any]:
    """The first detector's figures stand at the top, and every one's under `cells`."""
    rows = [
        (len(trace.scores), trace.healthy, trace.truncated, *first_alarms(detectors, trace.scores))
        for trace in traces
    ]
    lengths, healthy, truncated, *alarms = np.array(rows, np.int64).T
    labels = lengths, healthy != 0, truncated != 0
    cells = [
        {
            "mu0": detector.mu0,
            "lambda": detector.lambda_,
            "tau": detector.threshold,
            **assess(positions, *labels),
            "length_baseline": matched_length_cap(int(healthy @ (positions != NEVER)), *labels),
        }
        for detector, positions in zip(detectors, alarms, strict=True)
    ]
    counts = {"n": len(rows), "healthy": int(healthy.sum()), "tokens": int(lengths.sum())}
    return {"detector": detectors[0].name, **counts, **cells[0], "cells": cells}
