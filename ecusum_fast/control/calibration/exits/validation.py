"""Test an exit's whole calibration on random splits by item."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ecusum_fast.control.calibration.exits.replay import Alarm, Replay, figures
from ecusum_fast.control.calibration.validation import known_mean, known_range
from ecusum_fast.errors import CannotCalibrate


def _held_out(items: Sequence[str], splits: int, share: float, seed: int) -> Iterator[np.ndarray]:
    """Choose the traces that each split tests. A shuffle's splits take its parts in turn, so that
    every item is tested about equally often."""
    names, owners = np.unique(items, return_inverse=True)
    random, held = np.random.default_rng(seed), math.ceil(len(names) * share - 1e-9)
    turns = max(1, round(1 / share))
    for split in range(splits):
        if split % turns == 0:
            order = random.permutation(len(names))
        yield ((order + split % turns * held) % len(names) < held)[owners]


def _summary(rows: Sequence[dict[str, Any]]) -> dict[str, Any]:
    columns = {key: [row[key] for row in rows] for key in rows[0]}
    ranges = {key: known_range(column) for key, column in columns.items()}
    return {key: known_mean(column) for key, column in columns.items()} | {"intervals": ranges}


def validate(
    replay: Replay, delta: float, alarm: Alarm, splits: int, held_out: float, seed: int
) -> dict[str, Any]:
    """Return the splits' means and the range of 95%. `with_alarm` is None where a split has
    too few healthy traces for it."""
    traces, alone, joined = replay.traces, [], []
    for tested in _held_out([trace.item_id for trace in traces], splits, held_out, seed):
        train, test = np.flatnonzero(~tested).tolist(), np.flatnonzero(tested).tolist()
        try:
            tau = replay.fit(delta, train)
        except CannotCalibrate as reason:
            raise CannotCalibrate(
                f"with held_out={held_out:.2g} for splits={splits}, {reason}"
            ) from None
        held = [traces[index] for index in test]
        alone.append(figures(held, [replay.ending(index, tau) for index in test]))
        if fitted := alarm.fit([traces[index] for index in train]):
            endings = [replay.ending(i, tau, alarm.tokens_before(fitted, traces[i])) for i in test]
            joined.append(figures(held, endings))
    which = {"detector": alarm.detector.name, "delta": alarm.detector.delta}
    with_alarm = _summary(joined) | which if len(joined) == splits else None
    return _summary(alone) | {"held_out": held_out, "with_alarm": with_alarm}
