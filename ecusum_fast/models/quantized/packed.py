"""What a format says about one projection, and the unpacking that several formats share."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import torch

from ecusum_fast.errors import UsageError
from ecusum_fast.models.rounding import Rounding

Parts = Mapping[str, torch.Tensor]
"""A module's stored tensors, by the ends of their names."""


@dataclass(frozen=True)
class Packed:
    expand: Callable[[], torch.Tensor]  # to [outputs, inputs]
    used: Collection[str]  # the parts that it accounts for
    bits: int
    group_size: int | None  # None where one scale serves a whole row, or more
    rounding: Rounding | None = None


class Format(NamedTuple):
    name: str
    read: Callable[[str, Parts], Packed | None]  # None for a module that is stored plainly


def unsupported(feature: str) -> UsageError:
    return UsageError(f"this checkpoint uses {feature}, which is not supported")


def unpack(words: torch.Tensor, bits: int) -> torch.Tensor:
    """Each row as a little-endian stream of `bits`-wide codes. At 3 bits they straddle words."""
    octets = words.contiguous().view(torch.uint8)[..., None]
    if 8 % bits == 0:
        return (octets >> torch.arange(0, 8, bits, dtype=torch.uint8)).flatten(-2) & (2**bits - 1)
    stream = ((octets >> torch.arange(8, dtype=torch.uint8)) & 1).flatten(-2)
    digits = stream.unflatten(-1, (-1, bits)) << torch.arange(bits, dtype=torch.uint8)
    return digits.sum(-1, dtype=torch.uint8)


def affine(
    codes: torch.Tensor, zeros: torch.Tensor, scales: torch.Tensor, groups: torch.Tensor
) -> torch.Tensor:
    """(code - zero) * scale, which float32 holds exactly for a 16-bit scale.

    codes: [outputs, inputs]; zeros, scales: [outputs, groups]; groups: each input's.
    """
    groups = groups.long()
    return codes.float().sub_(zeros[:, groups]).mul_(scales[:, groups]).contiguous()
