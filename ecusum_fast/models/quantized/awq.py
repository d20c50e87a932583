"""AWQ in the GEMM layout: eight outputs to a word, interleaved."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import torch

from ecusum_fast.models.quantized.packed import (
    Format,
    Packed,
    Parts,
    from_codes,
    unpack,
    unsupported,
)

_PLACES = [0, 4, 1, 5, 2, 6, 3, 7]  # of a word's outputs among its nibbles


def _codes(words: torch.Tensor) -> torch.Tensor:
    return unpack(words, 4).unflatten(1, (-1, 8))[..., _PLACES].flatten(1).T


def _read(grouped: bool, _name: str, parts: Parts) -> Packed | None:
    if "qweight" not in parts:
        return None
    words, zeros, scales = parts["qweight"], parts["qzeros"], parts["scales"]
    size = len(words) // len(scales)
    groups = torch.arange(len(words)) // size

    def codes() -> tuple[torch.Tensor, torch.Tensor]:
        return _codes(words), _codes(zeros)

    used = "qweight", "qzeros", "scales"
    return from_codes(codes, scales.T, groups, used, 4, size if grouped else None)


def awq(config: Mapping[str, Any]) -> Format:
    layout = str(config.get("format") or config.get("version") or "gemm").lower()
    if layout != "gemm":
        raise unsupported(f"AWQ's {layout} layout (GEMM is read)")
    if (bits := config.get("bits", config.get("w_bit", 4))) != 4:
        raise unsupported(f"AWQ at {bits} bits")
    if not config.get("zero_point", True) and config.get("provider") != "auto-round":
        raise unsupported("AWQ without zero points")
    return Format("awq", partial(_read, config.get("group_size") != -1))
