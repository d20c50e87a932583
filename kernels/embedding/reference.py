"""Table look-ups and cos, sin(position * frequency) in plain PyTorch. GPUs use this form."""

from typing import NamedTuple

import torch
from torch.nn.functional import embedding

from ecusum_fast.kernels.linear.weights import Table
from ecusum_fast.kernels.rotary.inputs import Angles


class Tables(NamedTuple):
    tokens: torch.Tensor | Table
    positions: torch.Tensor | None  # in the activations' type
    frequencies: torch.Tensor | None  # float32 [head dim / 2], for rotary positions
    amplitude: float  # of the rotary cosines and sines


def embed(
    token_ids: torch.Tensor, positions: torch.Tensor, tables: Tables
) -> tuple[torch.Tensor, torch.Tensor, Angles | None]:
    """The tokens' embeddings, their positions' embeddings or zeros, and their angles."""
    table, learned = tables.tokens, tables.positions
    x = embedding(token_ids, table) if isinstance(table, torch.Tensor) else table.look_up(token_ids)
    residual = torch.zeros_like(x) if learned is None else embedding(positions, learned)
    if tables.frequencies is None:
        return x, residual, None
    turn = positions[:, None] * tables.frequencies
    return x, residual, Angles(turn.cos() * tables.amplitude, turn.sin() * tables.amplitude)
