"""The one layout of quantized weights, which every format is repacked into.

    weight[n, order[k]] = (value(code[n, k]) - zero) * (scale * factor) - offset * minimum

A `block` of inputs shares a scale, a zero and an offset. In GGUF's K types each `group` within it
has a small integer factor and minimum too, and in NVFP4 an FP8 factor. Evaluated as written in
float32, this gives the bits that the formats' own libraries do.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import torch

UNIT = 32  # inputs whose codes fill whole words, at any width
MAX_BLOCK = 256
PARTS = "scales", "offsets", "zeros", "factors", "minima", "low", "high"
_PLANES = {2: (2, 0), 3: (2, 1), 4: (4, 0), 5: (4, 1), 6: (4, 2), 8: (8, 0)}
_EACH_BYTE = 0x01010101
_LARGEST_ENTRY = 2**14 - 1  # A larger one would leave the activations too few of a sum's 32 bits.


class Coding(NamedTuple):
    """Weights of one coding and one type of scales are read by the same machine code."""

    bits: int
    block: int  # a power of two from UNIT to MAX_BLOCK
    zero: int | None = 0  # None where each block has its own
    offsets: bool = False
    group: int = 0  # 16 or 32, where there are factors
    largest_factor: int = 1  # in magnitude
    table: tuple[float, ...] = ()  # the value of each 4-bit code, if not the code itself
    e4m3: bool = False  # a code is an FP8 number
    e4m3_factors: bool = False  # a factor is one, as in NVFP4

    @property
    def planes(self) -> tuple[int, int]:
        """How many of a code's bits stand in `low`, and how many in `high`."""
        return _PLANES[self.bits]

    @property
    def integers(self) -> bool:
        """Tell whether each weight is a whole multiple of its block's scale, less any offset."""
        return not (self.e4m3 or self.e4m3_factors or any(value % 1 for value in self.table))

    @property
    def table_step(self) -> float:
        """Return what 1 stands for once the table is rounded to integers."""
        return 1.0 if self.integers else max(map(abs, self.table)) / _LARGEST_ENTRY

    @property
    def integer_table(self) -> list[int]:
        return [round(value / self.table_step) for value in self.table]


class PackedKind(NamedTuple):
    """All that a kernel is compiled for."""

    coding: Coding
    scales: torch.dtype
    inputs: int
    reordered: bool = False


def can_hold(bits: int) -> bool:
    return bits in _PLANES


def _to_plane(codes: torch.Tensor, shift: int, bits: int) -> torch.Tensor:
    """Input 4 q + b of a word stands in its byte b, from bit q * `bits` on."""
    quads = codes.view(torch.int32)
    if bits == 8:
        return quads
    quads = ((quads >> shift) & ((2**bits - 1) * _EACH_BYTE)).unflatten(1, (-1, 8 // bits))
    words = quads[..., 0].clone()
    for quad in range(1, 8 // bits):
        words |= quads[..., quad] << quad * bits
    return words


def _from_plane(words: torch.Tensor, bits: int) -> torch.Tensor:
    mask = (2**bits - 1) * _EACH_BYTE if bits < 8 else -1
    quads = torch.stack([(words >> shift) & mask for shift in range(0, 8, bits)], dim=2)
    return quads.flatten(1).view(torch.uint8)


@dataclass(frozen=True)
class PackedWeight:
    """Each of the PARTS has a row for each output."""

    coding: Coding
    low: torch.Tensor  # int32
    high: torch.Tensor | None
    scales: torch.Tensor  # FP16, BF16 or FP32 [outputs, blocks]
    offsets: torch.Tensor | None = None  # likewise
    zeros: torch.Tensor | None = None  # uint8 [outputs, blocks]
    factors: torch.Tensor | None = None  # int8 [outputs, groups], or uint8 for FP8's bits
    minima: torch.Tensor | None = None  # likewise, where there are both groups and offsets
    order: torch.Tensor | None = None  # int64 [inputs]; None is 0, 1, 2, ...
    dtype: torch.dtype = torch.float32  # the precision of the model that it serves

    @classmethod
    def of(cls, coding: Coding, codes: torch.Tensor, **parts: torch.Tensor | None) -> Self:
        """`codes` is uint8 [outputs, inputs]."""
        (low, high), codes = coding.planes, codes.contiguous()
        planes = _to_plane(codes, 0, low), _to_plane(codes, low, high) if high else None
        whole: dict = {name: p.contiguous() for name, p in parts.items() if p is not None}
        return cls(coding, *planes, **whole)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.scales), self.scales.shape[1] * self.coding.block

    @property
    def parts(self) -> dict[str, torch.Tensor]:
        return {name: part for name in PARTS if (part := getattr(self, name)) is not None}

    @property
    def nbytes(self) -> int:
        return sum(part.nbytes for part in self.parts.values())

    def map(self, change: Callable[[torch.Tensor], torch.Tensor]) -> Self:
        changed: dict = {name: change(part) for name, part in self.parts.items()}
        return replace(self, **changed)

    def __getitem__(self, outputs: slice | torch.Tensor) -> Self:
        return self.map(lambda part: part[outputs])

    def to(self, device: torch.device) -> Self:
        order = None if self.order is None else self.order.to(device)
        return replace(self.map(lambda part: part.to(device)), order=order)

    @property
    def kind(self) -> PackedKind:
        return PackedKind(self.coding, self.scales.dtype, self.shape[1], self.order is not None)

    def is_like(self, other: "PackedWeight") -> bool:
        """Whether the two can be stacked."""
        if self.kind != other.kind or self.order is None or other.order is None:
            return self.kind == other.kind
        return torch.equal(self.order, other.order)

    @classmethod
    def stack(cls, weights: Sequence[Self]) -> Self:
        first = weights[0]
        if not all(map(first.is_like, weights[1:])):
            raise ValueError("weights that are packed in different ways cannot be merged")
        parts: dict = {name: torch.cat([getattr(w, name) for w in weights]) for name in first.parts}
        return replace(first, **parts)

    def in_blocks_of(self, most: int) -> Self:
        """The same weights, with longer blocks cut to that size."""
        if (copies := self.coding.block // most) < 2:
            return self
        own = {"scales", "offsets", "zeros"} & self.parts.keys()
        parts = {name: getattr(self, name).repeat_interleave(copies, dim=1) for name in own}
        return replace(self, coding=self.coding._replace(block=most), **parts)

    def expand(self) -> torch.Tensor:
        """float32 [outputs, inputs], in plain PyTorch."""
        coding, (low, high) = self.coding, self.coding.planes
        codes = _from_plane(self.low, low)
        if self.high is not None:
            codes |= _from_plane(self.high, high) << low
        if coding.table:
            values = torch.tensor(coding.table, device=codes.device)[codes.int()]
        else:
            values = (codes.view(torch.float8_e4m3fn) if coding.e4m3 else codes).float()
        size = coding.group or coding.block
        values = values.unflatten(1, (-1, coding.block // size, size))

        def of_groups(blocks: torch.Tensor, groups: torch.Tensor | None = None) -> torch.Tensor:
            wide = blocks.float()[..., None, None]
            return wide if groups is None else wide * groups.view(*values.shape[:3], 1)

        values -= (coding.zero or 0) if self.zeros is None else of_groups(self.zeros)
        factors = self.factors
        if factors is not None and coding.e4m3_factors:
            factors = factors.view(torch.float8_e4m3fn).float()
        values *= of_groups(self.scales, factors)
        if self.offsets is not None:
            values -= of_groups(self.offsets, self.minima)
        values = values.flatten(1)
        if self.order is None:
            return values
        return torch.empty_like(values).index_copy_(1, self.order, values)
