"""How well alarms separate bad traces from healthy ones, and what stopping at them would save."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ecusum_fast.monitor.scores import Scores

NEVER = -1


@dataclass(frozen=True)
class Labelled:
    """A scored trace. `truncated` marks a runaway, and `healthy` is its label."""

    item_id: str
    scores: Scores
    healthy: bool
    truncated: bool
    correct: bool | None = None  # None if it was not graded


def _share(part: float, whole: float) -> float | None:
    return float(part / whole) if whole else None


def assess(
    alarms: np.ndarray, lengths: np.ndarray, healthy: np.ndarray, truncated: np.ndarray
) -> dict[str, Any]:
    """`alarms` holds each trace's first alarm, or NEVER. A figure without a denominator is None."""
    alarmed, bad = alarms != NEVER, ~healthy
    hits, false_alarms = int((alarmed & bad).sum()), int((alarmed & healthy).sum())
    margins = math.prod(int(group.sum()) for group in (alarmed, ~alarmed, bad, healthy))
    saved = np.where(alarmed, lengths - alarms - 1, 0)
    quartiles = np.percentile(alarms[alarmed], [25, 50, 75]).tolist() if alarmed.any() else None
    return {
        "false_alarm_rate": _share(false_alarms, healthy.sum()),
        "recall": _share(hits, bad.sum()),
        "precision": _share(hits, alarmed.sum()),
        "phi": _share(hits * healthy.sum() - false_alarms * bad.sum(), math.sqrt(margins)),
        "base_rate": _share(bad.sum(), len(bad)),
        "alarm_rate": _share(alarmed.sum(), len(alarmed)),
        "runaway_recall": _share((alarmed & truncated).sum(), truncated.sum()),
        "median_alarm_position": quartiles[1] if quartiles else None,
        "alarm_position_quartiles": quartiles,
        "tokens_saved": int(saved.sum()),
        "runaway_share_saved": _share(saved[truncated].sum(), lengths[truncated].sum()),
        "healthy_share_cut": _share(saved[healthy].sum(), lengths[healthy].sum()),
    }


def matched_length_cap(
    false_alarms: int, lengths: np.ndarray, healthy: np.ndarray, truncated: np.ndarray
) -> dict[str, Any] | None:
    """Find the lowest cap with no more false alarms on these traces, and how well it does."""
    if not healthy.any():
        return None
    descending = np.append(np.sort(lengths[healthy])[::-1], 0)
    cap = int(descending[false_alarms])
    return {"cap": cap, **assess(np.where(lengths > cap, cap, NEVER), lengths, healthy, truncated)}
