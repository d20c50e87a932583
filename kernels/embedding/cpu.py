"""Table look-ups and cos, sin(position * frequency) in NumPy, which wakes no PyTorch thread.

Once woken, such threads would spin on the cores that the kernels' own team is about to need.
"""

from functools import lru_cache
from typing import Any

import numpy as np
import torch

from ecusum_fast.kernels.embedding.reference import Tables
from ecusum_fast.kernels.linear.weights import Table
from ecusum_fast.kernels.rotary.inputs import Angles
from ecusum_fast.kernels.support.host import as_array


@lru_cache(maxsize=8)
def _angle_tables(frequencies: bytes, amplitude: float, positions: int) -> list[np.ndarray]:
    rates = torch.frombuffer(bytearray(frequencies), dtype=torch.float32)
    turn = torch.arange(positions, device="cpu")[:, None] * rates
    return [(function(turn) * amplitude).numpy() for function in (torch.cos, torch.sin)]


def _look_up(table: torch.Tensor | Table, ids: torch.Tensor) -> np.ndarray:
    if not isinstance(table, torch.Tensor):
        return table.look_up(ids).numpy()
    rows = as_array(table)[ids.numpy()]
    if table.dtype == torch.bfloat16:
        return (rows.astype(np.int32) << 16).view(np.float32)
    return rows.view(np.float16).astype(np.float32) if table.dtype == torch.float16 else rows


def embed(token_ids: torch.Tensor, positions: torch.Tensor, tables: Tables) -> tuple[Any, Any, Any]:
    """See `reference.embed`. The results are float32 arrays, which the CPU kernels take too."""
    x = _look_up(tables.tokens, token_ids)
    learned = tables.positions
    residual = np.zeros_like(x) if learned is None else _look_up(learned, positions)
    if tables.frequencies is None:
        return x, residual, None
    places = positions.numpy()
    size = 1 << max(12, int(places.max(initial=0)).bit_length())
    both: Any = _angle_tables(tables.frequencies.numpy().tobytes(), tables.amplitude, size)
    return x, residual, Angles(both[0][places], both[1][places])
