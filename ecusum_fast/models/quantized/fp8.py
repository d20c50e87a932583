"""FP8 weights with a scale for the tensor, for each row or for each block, and FP8 activations."""

from collections.abc import Mapping
from typing import Any

import torch

from ecusum_fast.models.quantized.deferred import Stored
from ecusum_fast.models.quantized.packed import (
    Format,
    Packed,
    Parts,
    in_groups,
    in_tiles,
    unsupported,
)
from ecusum_fast.models.rounding import Rounding


def stored_e4m3(
    weight: torch.Tensor, scales: torch.Tensor, height: int, width: int | None
) -> Stored | None:
    """A scale serves `height` rows and `width` inputs, or whole rows."""
    if weight.dtype != torch.float8_e4m3fn or weight.ndim != 2:
        return None
    (outputs, inputs), codes = weight.shape, weight.view(torch.uint8)
    groups, scales = torch.arange(inputs) // (width or inputs), in_tiles(scales, outputs, height)
    if scales.shape != (outputs, int(groups[-1]) + 1):
        return None
    return in_groups(8, scales, groups, lambda: (codes, None), e4m3=True)


def fp8(config: Mapping[str, Any]) -> Format:
    block, scheme = config.get("weight_block_size"), config.get("activation_scheme", "dynamic")
    if scheme not in ("dynamic", "static"):
        raise unsupported(f"the FP8 activation scheme '{scheme}'")
    if config.get("scale_fmt") not in (None, "float"):
        raise unsupported(f"FP8 scales in {config['scale_fmt']}")

    def read(_name: str, parts: Parts) -> Packed | None:
        # Despite its name, `weight_scale_inv` multiplies too.
        key = next((key for key in ("weight_scale_inv", "weight_scale") if key in parts), None)
        if key is None:
            return None
        weight, blocked = parts["weight"], bool(block) and parts[key].ndim == 2
        height, width = block if block and blocked else (1, None)

        def expand() -> torch.Tensor:
            scales = parts[key].float()
            if not width:
                return weight.float().mul_(scales.reshape(-1, 1))
            scales = scales.repeat_interleave(height, 0).repeat_interleave(width, 1)
            return weight.float().mul_(scales[: weight.shape[0], : weight.shape[1]])

        stored = stored_e4m3(weight, parts[key], height, width)
        if scheme == "dynamic":
            if width and weight.shape[1] % width:
                raise unsupported("FP8 activations in groups that do not divide a row")
            return Packed(expand, ("weight", key), 8, width, Rounding(8, True, group=width), stored)
        static = "input_scale" if "input_scale" in parts else "activation_scale"
        rounding = Rounding(8, True, scale=float(parts[static]))
        return Packed(expand, ("weight", key, static), 8, width, rounding, stored)

    return Format("fp8", read)
