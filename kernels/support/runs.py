"""What an operation carries from step to step, and how a step's tokens address it.

Nothing is ever undone. A run reads one state, and writes another or the same. Its drafted tokens
go on from there without changing it, and leave their inputs in a log. The next step replays those
that were accepted.
"""

from dataclasses import dataclass

import torch

from ecusum_fast.kernels.support.host import allocate

# A run's first token in the step, its tokens that stand, and the drafted ones after those; the
# state that it reads (-1 for zeros) and the one that it writes; how many rows of the log it replays
# first, and from where; and the row for its first drafted token.
FIRST, SIZE, DRAFTED, SOURCE, TARGET, REPLAYED, READ, WRITTEN = range(8)
COLUMNS = 8


@dataclass(frozen=True)
class Runs:
    """A run is one sequence's tokens in a step. The output of a token in no run is undefined.

    A row of SIZE 0 is no run. No run reads what another writes, or a log row that it writes itself.
    """

    table: torch.Tensor  # int32 [runs, COLUMNS]
    decoding: bool = False  # every run is a single token


@dataclass(frozen=True)
class Memory:
    """One operation's, in float32. What has not been written may hold anything."""

    states: torch.Tensor  # [states, the operation's state_size]
    log: torch.Tensor  # [rows, its log_size]


def allocate_memory(
    states: int, log_rows: int, state_size: int, log_size: int, device: torch.device
) -> Memory:
    """It is left untouched, so a CPU commits only the states that get written."""
    shapes = (states, state_size), (log_rows, log_size)
    if device.type == "cpu":
        return Memory(*(allocate(shape, torch.float32) for shape in shapes))
    return Memory(*(torch.empty(shape, dtype=torch.float32, device=device) for shape in shapes))


def whole_vectors(floats: int) -> int:
    return floats + -floats % 16
