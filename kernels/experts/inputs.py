"""A layer's experts, and which tokens go to which."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch.nn.functional import embedding

from ecusum_fast.kernels.linear.packed import PackedWeight

MX_BLOCK = 32
E2M1 = [sign * size for sign in (1, -1) for size in (0.0, 0.5, 1.0, 1.5, 2.0, 3.0, 4.0, 6.0)]


@dataclass(frozen=True)
class Mxfp4Weight:
    """weight[e, n, k] = E2M1[code[e, n, k]] * 2^(exponents[e, n, k // 32] - 127)."""

    codes: torch.Tensor  # uint8 [experts, outputs, inputs / 2]; the low nibble comes first
    exponents: torch.Tensor  # uint8 [experts, outputs, inputs / 32]

    @property
    def shape(self) -> tuple[int, int, int]:
        experts, outputs, pairs = self.codes.shape
        return experts, outputs, 2 * pairs

    def to(self, device: torch.device) -> "Mxfp4Weight":
        return Mxfp4Weight(self.codes.to(device), self.exponents.to(device))

    def scales(self, expert: Any) -> torch.Tensor:
        return torch.exp2(self.exponents[expert].float() - 127)

    def __getitem__(self, expert: Any) -> torch.Tensor:
        """One expert's weights, in float32."""
        table = torch.tensor(E2M1, device=self.codes.device)
        pairs = torch.cartesian_prod(table, table).flip(1)
        values = embedding(self.codes[expert].int(), pairs).view(self.shape[1], -1, MX_BLOCK)
        return values.mul_(self.scales(expert)[..., None]).flatten(1)


@dataclass(frozen=True)
class PackedExperts:
    weight: PackedWeight  # one expert's outputs after another's
    count: int

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.count, self.weight.shape[0] // self.count, self.weight.shape[1]

    def packed(self, expert: int) -> PackedWeight:
        return self.weight[expert * self.shape[1] : (expert + 1) * self.shape[1]]

    def __getitem__(self, expert: int) -> torch.Tensor:
        """One expert's weights, in float32."""
        return self.packed(expert).expand()


class ExpertWeights(NamedTuple):
    weight: torch.Tensor | Mxfp4Weight | PackedExperts  # [experts, outputs, inputs]
    bias: torch.Tensor | None = None  # [experts, outputs]


class Groups(NamedTuple):
    """Pair p is token p // top k with its choice p % top k."""

    order: torch.Tensor  # int64 [pairs], by expert
    starts: torch.Tensor  # int64 [experts + 1], where each expert's pairs begin in `order`


def group_pairs(chosen: torch.Tensor, experts: int) -> Groups:
    """`chosen` is [tokens, top k]. Nothing here waits for the device."""
    ranked, order = chosen.flatten().sort(stable=True)
    bounds = torch.arange(experts + 1, device=chosen.device, dtype=chosen.dtype)
    return Groups(order, torch.searchsorted(ranked, bounds))
