"""AWQ in the GEMM layout: eight outputs to a word, interleaved."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import torch

from ecusum_fast.engine.models.quantized import packed

_PLACES = [0, 4, 1, 5, 2, 6, 3, 7]  # of a word's outputs among its nibbles


def _codes(words: torch.Tensor) -> torch.Tensor:
    return packed.unpack(words, 4).unflatten(1, (-1, 8))[..., _PLACES].flatten(1).T


def _read(grouped: bool, _name: str, parts: packed.Parts) -> packed.Packed | None:
    if "qweight" not in parts:
        return None
    words, zeros, scales = parts["qweight"], parts["qzeros"], parts["scales"]
    size = len(words) // len(scales)
    groups = torch.arange(len(words)) // size

    def codes() -> tuple[torch.Tensor, torch.Tensor]:
        return _codes(words), _codes(zeros)

    used = "qweight", "qzeros", "scales"
    return packed.from_codes(codes, scales.T, groups, used, 4, size if grouped else None)


def awq(config: Mapping[str, Any]) -> packed.Format:
    layout = str(config.get("format") or config.get("version") or "gemm").lower()
    if layout != "gemm":
        raise packed.unsupported(f"AWQ's {layout} layout (GEMM is read)")
    if (bits := config.get("bits", config.get("w_bit", 4))) != 4:
        raise packed.unsupported(f"AWQ at {bits} bits")
    if not config.get("zero_point", True) and config.get("provider") != "auto-round":
        raise packed.unsupported("AWQ without zero points")
    return packed.Format("awq", partial(_read, config.get("group_size") != -1))
