"""Weights rearranged in the order that the CPU's tiles read them."""

from typing import NamedTuple

import numpy as np
import torch

from ecusum_fast.kernels.linear.weights import Nf4Weight, Weight
from ecusum_fast.kernels.support.host import allocate, as_array
from ecusum_fast.kernels.support.microkernel import PANEL


class Panels(NamedTuple):
    """A panel is PANEL outputs. It holds their weights for one input after another."""

    weights: np.ndarray  # [panels, inputs rounded up to even * PANEL]; half that for NF4's bytes
    scales: np.ndarray  # NF4 only: [panels, blocks * PANEL]
    table: np.ndarray  # NF4 only
    bias: np.ndarray  # float32 [panels * PANEL]


def _rearrange(matrix: torch.Tensor) -> np.ndarray:
    """[outputs, columns] to [panels, columns * PANEL], padded with zeros."""
    (outputs, columns), whole = matrix.shape, len(matrix) // PANEL
    panels = allocate((-(-outputs // PANEL), columns, PANEL), matrix.dtype)
    by_output = panels.transpose(1, 2)
    by_output[:whole] = matrix[: whole * PANEL].unflatten(0, (whole, PANEL))
    if rest := outputs % PANEL:
        by_output[whole, :rest], by_output[whole, rest:] = matrix[-rest:], 0
    return as_array(panels.flatten(1))


def to_panels(weight: Weight, bias: torch.Tensor | None) -> Panels:
    if isinstance(weight, Nf4Weight):
        parts = _rearrange(weight.codes), _rearrange(weight.scales), weight.table.numpy()
    else:
        if weight.shape[1] % 2:  # The tiles take two inputs at a time.
            weight = torch.nn.functional.pad(weight, (0, 1))
        if weight.dtype == torch.bfloat16:  # The two share a word, and widen by a shift or a mask.
            words = as_array(weight.contiguous()).view(np.int32)
            weights = _rearrange(torch.from_numpy(words)).view(np.int16)
        else:
            weights = _rearrange(weight)
        parts = weights, np.empty((0, 0), np.float32), np.empty(0, np.float32)
    padded = np.zeros(len(parts[0]) * PANEL, np.float32)
    if bias is not None:
        padded[: len(bias)] = bias.float().numpy()
    return Panels(*parts, padded)
