"""Logits that a step gives beside those it draws from: a prompt's, and the likeliest tokens."""

from typing import NamedTuple

import numpy as np
import torch

from ecusum_fast.scheduling.batch import DRAFTED, SIZE, SLOT, Batch
from ecusum_fast.scheduling.sequence import Reading, Sequence
from ecusum_fast.traces.likeliest import rows_from


class Stretch(NamedTuple):
    reading: Reading
    tokens: range  # of the step


def stretches(batch: Batch) -> list[Stretch]:
    """What the step's readings still lack. A token's logits are the next one's."""
    spans, found = batch.table[SIZE] + batch.table[DRAFTED], []
    for (sequence, size, _), first in zip(
        batch.chunks, (spans.cumsum() - spans).tolist(), strict=True
    ):
        if reading := sequence.request.reading:
            start, shift = reading.next - 1, first - sequence.cached
            end = min(sequence.cached + size, sequence.prompt_length - 1)
            if start < end:
                found.append(Stretch(reading, range(start + shift, end + shift)))
    return found


def hand_over(found: list[Stretch], logits: torch.Tensor) -> None:
    parts = logits.split([len(stretch.tokens) for stretch in found])
    for (reading, tokens), part in zip(found, parts, strict=True):
        reading.take(reading.next, part)
        reading.next += len(tokens)


def listed_counts(batch: Batch) -> np.ndarray | None:
    """For each row of logits, how many likeliest tokens it is to list, or -1. None if none is."""
    counts = np.array([sequence.listed or -1 for sequence in batch.sequences], np.int32)
    counts[batch.table[SLOT] < 0] = -1
    rows = (batch.table[SLOT] != -1) + batch.table[DRAFTED]
    return counts.repeat(rows) if counts.max() > 0 else None


def note_listed(drawing: tuple[Sequence, ...], runs: np.ndarray, scores: np.ndarray) -> None:
    """Call it before the runs' tokens are accepted."""
    for sequence, (first, end, *_) in zip(drawing, runs.tolist(), strict=True):
        if sequence.listed:
            sequence.list_ahead(rows_from(scores[first:end], sequence.listed))
