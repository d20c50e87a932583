"""A projection's weights, as the model hands them to any form of the product."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch

NF4_BLOCK = 64

Linear = Callable[[torch.Tensor], torch.Tensor]
"""Maps [tokens, inputs] to [tokens, outputs]."""


@dataclass(frozen=True)
class Nf4Weight:
    """bitsandbytes' 4-bit storage: weight[n, k] = table[code[n, k]] * scales[n, k // 64]."""

    codes: torch.Tensor  # uint8 [outputs, inputs / 2]; the high nibble comes first
    scales: torch.Tensor  # float32 [outputs, inputs / 64]
    table: torch.Tensor  # float32 [16]
    dtype: torch.dtype  # what the weights were before they were quantized


Weight = torch.Tensor | Nf4Weight
"""A dense weight is [outputs, inputs]."""


def merge(weights: Sequence[Weight]) -> Weight:
    """Stack projections of one input, all dense or all NF4, so that one product serves them."""
    if len(weights) == 1:
        return weights[0]
    packed = [weight for weight in weights if isinstance(weight, Nf4Weight)]
    if not packed:
        return torch.cat([weight for weight in weights if isinstance(weight, torch.Tensor)])
    if len(packed) < len(weights):
        raise ValueError("dense and NF4 weights cannot be merged")
    codes = torch.cat([weight.codes for weight in packed])
    scales = torch.cat([weight.scales for weight in packed])
    return Nf4Weight(codes, scales, packed[0].table, packed[0].dtype)


def select(weight: Weight, outputs: torch.Tensor | None) -> Weight:
    """Those outputs, in that order. None is all of them."""
    if outputs is None:
        return weight
    if isinstance(weight, Nf4Weight):
        return replace(weight, codes=weight.codes[outputs], scales=weight.scales[outputs])
    return weight[outputs]
