"""A projection's weights, as the model hands them to any form of the product."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, Protocol

import torch

from ecusum_fast.kernels.linear.packed import Coding, PackedWeight

NF4_BLOCK = 64

Linear = Callable[[torch.Tensor], torch.Tensor]
"""Maps [tokens, inputs] to [tokens, outputs]."""
Product = Literal["auto", "own", "library", "rounded"]
"""Whose product runs, where both ours and a library's can. `auto` times the two. `rounded` is
`auto`, except that a CPU multiplies NF4's table as 16-bit integers."""


class Table(Protocol):
    """A product whose weights can also be looked up, so that a tied embedding needs no copy."""

    @property
    def device(self) -> torch.device: ...
    def look_up(self, ids: torch.Tensor) -> torch.Tensor:
        """[len(ids), inputs], in the type of the activations."""


@dataclass(frozen=True)
class Nf4Weight:
    """bitsandbytes' 4-bit storage: weight[n, k] = table[code[n, k]] * scales[n, k // block]."""

    codes: torch.Tensor  # uint8 [outputs, inputs / 2]; the high nibble comes first
    scales: torch.Tensor  # float32 [outputs, blocks]
    table: torch.Tensor  # float32 [16]
    dtype: torch.dtype  # what the weights were before they were quantized

    def repacked(self) -> PackedWeight:
        codes = torch.stack([self.codes >> 4, self.codes & 15], dim=2).flatten(1)
        coding = Coding(4, codes.shape[1] // self.scales.shape[1], table=tuple(self.table.tolist()))
        return replace(PackedWeight.of(coding, codes, scales=self.scales), dtype=self.dtype)


Weight = torch.Tensor | PackedWeight | Nf4Weight
"""A dense weight is [outputs, inputs]."""


def repacked(weight: Weight) -> torch.Tensor | PackedWeight:
    return weight.repacked() if isinstance(weight, Nf4Weight) else weight


def can_merge(first: torch.Tensor | PackedWeight, second: torch.Tensor | PackedWeight) -> bool:
    if isinstance(first, PackedWeight) and isinstance(second, PackedWeight):
        return first.is_like(second)
    return torch.is_tensor(first) and torch.is_tensor(second)


def merge(weights: Sequence[Weight]) -> Weight:
    """Stack projections of one input, so that one product serves them."""
    if len(weights) == 1:
        return weights[0]
    parts: list[Any] = list(map(repacked, weights))
    if not all(can_merge(parts[0], part) for part in parts[1:]):
        raise ValueError("weights that are stored in different ways cannot be merged")
    return torch.cat(parts) if torch.is_tensor(parts[0]) else PackedWeight.stack(parts)


def select(weight: Weight, outputs: torch.Tensor | None) -> Weight:
    """Those outputs, in that order. None is all of them."""
    return weight if outputs is None else repacked(weight)[outputs]
