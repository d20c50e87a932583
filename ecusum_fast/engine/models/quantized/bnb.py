"""bitsandbytes' NF4, FP4 and int8 weights, expanded."""

from collections.abc import Mapping
from typing import Any

import torch

from ecusum_fast.engine.models.quantized.packed import Format, Packed, Parts
from ecusum_fast.kernels.support.bnb import import_bitsandbytes


def bnb_kind(config: Mapping[str, Any]) -> str | None:
    """Return "nf4", "fp4" or "int8", or None for another library's config."""
    if config.get("load_in_4bit") or config.get("_load_in_4bit"):
        return config.get("bnb_4bit_quant_type", "fp4")
    return "int8" if config.get("load_in_8bit") or config.get("_load_in_8bit") else None


def expand_int8(codes: torch.Tensor, maxima: torch.Tensor) -> torch.Tensor:
    return codes.float() * maxima.float()[:, None] / 127


def _read_int8(_name: str, parts: Parts) -> Packed | None:
    if "SCB" not in parts:
        return None
    used = "weight", "SCB", "weight_format"
    return Packed(
        lambda: expand_int8(parts["weight"], parts["SCB"]), used, 8, None, unrounded="int8"
    )


def _read_4bit(_name: str, parts: Parts) -> Packed | None:
    extras = {key: part for key, part in parts.items() if key.startswith("weight.")}
    if not extras:
        return None
    functional = import_bitsandbytes().functional
    state = functional.QuantState.from_dict(dict(extras), torch.device("cpu"))

    def expand() -> torch.Tensor:
        return functional.dequantize_4bit(parts["weight"], state).view(state.shape)

    return Packed(expand, ("weight", *extras), 4, state.blocksize)


def bitsandbytes(config: Mapping[str, Any]) -> Format:
    kind = str(bnb_kind(config))
    return Format(kind, _read_int8 if kind == "int8" else _read_4bit)
