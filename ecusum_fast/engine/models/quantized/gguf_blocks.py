"""GGUF's block types, repacked. Each reader takes uint8 [blocks, bytes], and only moves bits."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from gguf.quants import IQ4_NL

from ecusum_fast.kernels.linear.packed import Coding, PackedWeight

Fields = dict[str, torch.Tensor]
_IQ4 = tuple(map(float, IQ4_NL.kvalues))


def _spread(raw: torch.Tensor, bits: int, run: int) -> torch.Tensor:
    """Each `run` of bytes holds that many values in its lowest `bits`, the next ones above them."""
    runs = raw.unflatten(1, (-1, run))
    layers = [(runs >> shift) & (2**bits - 1) for shift in range(0, 8, bits)]
    return torch.stack(layers, dim=2).flatten(1)


def _half(raw: torch.Tensor) -> torch.Tensor:
    return raw.contiguous().view(torch.float16)


def _signed(raw: torch.Tensor, zero: int = 0) -> torch.Tensor:
    return raw.view(torch.int8) - zero


def _small_blocks(fifth_bit: bool, offset: bool) -> Callable[[torch.Tensor], Fields]:
    def read(raw: torch.Tensor) -> Fields:
        scale, least, high, low = raw.split([2, 2 * offset, 4 * fifth_bit, 16], dim=1)
        codes = _spread(low, 4, 16)
        fields = {"scales": _half(scale)} | ({"offsets": -_half(least)} if offset else {})
        return fields | {"codes": codes | _spread(high, 1, 1) << 4 if fifth_bit else codes}

    return read


def _q8_0(raw: torch.Tensor) -> Fields:
    return {"scales": _half(raw[:, :2]), "codes": raw[:, 2:] ^ 128}


def _q2_k(raw: torch.Tensor) -> Fields:
    small, low, scale, offset = raw.split([16, 64, 2, 2], dim=1)
    fields = {"factors": _signed(small & 15), "minima": _signed(small >> 4)}
    return fields | {"scales": _half(scale), "offsets": _half(offset), "codes": _spread(low, 2, 32)}


def _q3_k(raw: torch.Tensor) -> Fields:
    high, low, small, top, scale = raw.split([32, 64, 8, 4, 2], dim=1)
    factors = _signed(_spread(small, 4, 8) | _spread(top, 2, 4) << 4, 32)
    codes = _spread(low, 2, 32) | _spread(high, 1, 32) << 2
    return {"scales": _half(scale), "factors": factors, "codes": codes}


def _q4_k_or_q5_k(raw: torch.Tensor) -> Fields:
    """The last four groups' factors and minima have their top bits above the first four's."""
    scale, offset, *first, last, high, low = raw.split([2, 2, 4, 4, 4, raw.shape[1] - 144, 128], 1)
    factors, minima = (
        _signed(torch.cat([own & 63, rest | own >> 6 << 4], dim=1))
        for own, rest in zip(first, (last & 15, last >> 4), strict=True)
    )
    codes = _spread(low, 4, 32)
    fields = {
        "scales": _half(scale),
        "offsets": _half(offset),
        "factors": factors,
        "minima": minima,
    }
    return fields | {"codes": codes | _spread(high, 1, 32) << 4 if high.numel() else codes}


def _q6_k(raw: torch.Tensor) -> Fields:
    low, high, factors, scale = raw.split([128, 64, 16, 2], dim=1)
    codes = _spread(low, 4, 64) | _spread(high, 2, 32) << 4
    return {"scales": _half(scale), "factors": _signed(factors), "codes": codes}


def _iq4_xs(raw: torch.Tensor) -> Fields:
    scale, top, small, low = raw.split([2, 2, 4, 128], dim=1)
    factors = _signed(_spread(small, 4, 1) | _spread(top, 2, 1) << 4, 32)
    return {"scales": _half(scale), "factors": factors, "codes": _spread(low, 4, 16)}


def nvfp4_fields(rows: np.ndarray) -> tuple[torch.Tensor, torch.Tensor]:
    """Return the codes and the FP8 factors of rows whose blocks have 4 factors and 64 codes."""
    factors, low = torch.from_numpy(rows).reshape(-1, 36).split([4, 32], dim=1)
    factors = torch.where(factors == 127, 0, factors & 127)  # llama.cpp reads that NaN as 0.
    return _spread(low, 4, 8).reshape(len(rows), -1), factors.reshape(len(rows), -1)


class BlockType(NamedTuple):
    coding: Coding
    size: int  # of a block, in bytes
    read: Callable[[torch.Tensor], Fields]

    def repack(self, rows: torch.Tensor) -> PackedWeight:
        """Repack `rows`, uint8 [outputs, bytes], into the kernels' layout."""
        fields = self.read(rows.reshape(-1, self.size))
        fields = {name: field.reshape(len(rows), -1) for name, field in fields.items()}
        return PackedWeight.of(self.coding, fields.pop("codes"), **fields)


def _k_type(bits: int, zero: int, group: int, largest_factor: int) -> Coding:
    """Those without a zero have offsets."""
    return Coding(bits, 256, zero, not zero, group, largest_factor)


BLOCK_TYPES = {
    "Q4_0": BlockType(Coding(4, 32, zero=8), 18, _small_blocks(False, False)),
    "Q4_1": BlockType(Coding(4, 32, offsets=True), 20, _small_blocks(False, True)),
    "Q5_0": BlockType(Coding(5, 32, zero=16), 22, _small_blocks(True, False)),
    "Q5_1": BlockType(Coding(5, 32, offsets=True), 24, _small_blocks(True, True)),
    "Q8_0": BlockType(Coding(8, 32, zero=128), 34, _q8_0),
    "Q2_K": BlockType(_k_type(2, 0, 16, 15), 84, _q2_k),
    "Q3_K": BlockType(_k_type(3, 4, 16, 32), 110, _q3_k),
    "Q4_K": BlockType(_k_type(4, 0, 32, 63), 144, _q4_k_or_q5_k),
    "Q5_K": BlockType(_k_type(5, 0, 32, 63), 176, _q4_k_or_q5_k),
    "Q6_K": BlockType(_k_type(6, 32, 16, 128), 210, _q6_k),
    "IQ4_NL": BlockType(Coding(4, 32, table=_IQ4), 18, _small_blocks(False, False)),
    "IQ4_XS": BlockType(Coding(4, 256, group=32, largest_factor=32, table=_IQ4), 136, _iq4_xs),
}
