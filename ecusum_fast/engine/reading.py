"""Logits that a step gives beside those it draws from: a prompt's, and the likeliest tokens."""

from typing import NamedTuple

import numpy as np
import torch

from ecusum_fast.engine.controlled import ControlledSequence
from ecusum_fast.engine.paging.batch import DRAFTED, SIZE, SLOT, Batch
from ecusum_fast.kernels.score.layout import LOGPROB, TOP_IDS, TOP_LOGPROBS
from ecusum_fast.scheduling.sequence import Reading


class Stretch(NamedTuple):
    reading: Reading
    tokens: range  # of the step


def stretches(batch: Batch) -> list[Stretch]:
    """Return what the step's readings still lack. A token's logits are the next one's."""
    spans, found = batch.table[SIZE] + batch.table[DRAFTED], []
    for (sequence, size, _), first in zip(
        batch.chunks, (spans.cumsum() - spans).tolist(), strict=True
    ):
        if reading := sequence.request.reading:
            start, shift = reading.next - 1, first - sequence.cached_tokens
            end = min(sequence.cached_tokens + size, sequence.prompt_length - 1)
            if start < end:
                found.append(Stretch(reading, range(start + shift, end + shift)))
    return found


def hand_over(found: list[Stretch], logits: torch.Tensor) -> None:
    parts = logits.split([len(stretch.tokens) for stretch in found])
    for (reading, tokens), part in zip(found, parts, strict=True):
        reading.take(reading.next, part)
        reading.next += len(tokens)


def listed_counts(batch: Batch[ControlledSequence]) -> np.ndarray | None:
    """Return how many likeliest tokens each row is to list, or -1. It is None if no row is."""
    counts = np.array([s.controller.transcript.listed or -1 for s in batch.sequences], np.int32)
    counts[batch.table[SLOT] < 0] = -1
    rows = (batch.table[SLOT] != -1) + batch.table[DRAFTED]
    return counts.repeat(rows) if counts.max() > 0 else None


def likeliest_rows(scores: np.ndarray, listed: int) -> np.ndarray:
    """Return rows of `Likeliest`, out of what the `score` kernel wrote."""
    tops = (scores[:, first : first + listed] for first in (TOP_IDS, TOP_LOGPROBS))
    return np.column_stack([scores[:, LOGPROB], *tops])


def note_listed(batch: Batch[ControlledSequence], runs: np.ndarray, scores: np.ndarray) -> None:
    """Give each transcript the likeliest tokens of its run, before the run is appended."""
    for sequence, (first, end, *_) in zip(batch.drawing, runs.tolist(), strict=True):
        if listed := (transcript := sequence.controller.transcript).listed:
            transcript.list_likeliest(sequence.kept, likeliest_rows(scores[first:end], listed))
