"""Probes in a step. Each is a draft of its own last answer, and no row of it is ever kept."""

from collections.abc import Iterator
from typing import cast

import numpy as np

from ecusum_fast.control.state import Controlled
from ecusum_fast.kernels.decode_step.layout import LOGPROB
from ecusum_fast.scheduling.batch import DRAFTED, PAGES, SLOT, Batch
from ecusum_fast.scheduling.scheduler import Scheduler


def add_guesses(batch: Batch, scheduler: Scheduler, room: int) -> None:
    """A guess that finds no room waits for the next step, in which the cue is cached."""
    for index in batch.probing:
        sequence = cast(Controlled, batch.sequences[index])
        if guess := sequence.probing.guess[:room]:
            count = scheduler.lend(sequence, len(guess))
            batch.widen(count)
            batch.drafts[index, :count], room = guess[:count], room - count
            batch.table[[DRAFTED, PAGES], index] = count, len(sequence.pages)


def answers(batch: Batch, record: np.ndarray) -> Iterator[tuple[Controlled, list[list[float]]]]:
    """Each probing sequence with its tokens and their log-probabilities, up to a wrong guess."""
    drafted = batch.table[DRAFTED]
    ends = np.cumsum((batch.table[SLOT] != -1) + drafted)
    for index in batch.probing:
        rows = record[ends[index] - drafted[index] - 1 : ends[index], [0, LOGPROB]]
        right = np.append(rows[:-1, 0] == batch.drafts[index, : drafted[index]], False)
        yield cast(Controlled, batch.sequences[index]), rows[: right.argmin() + 1].tolist()
