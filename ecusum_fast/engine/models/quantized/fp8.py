"""FP8 weights with a scale for the tensor, for each row or for each block, and FP8 activations."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch

from ecusum_fast.engine.models.quantized import packed
from ecusum_fast.engine.models.quantized.deferred import Stored
from ecusum_fast.engine.models.rounding import Rounding


def stored_e4m3(
    weight: torch.Tensor, scales: torch.Tensor, height: int, width: int | None
) -> Stored | None:
    """A scale serves `height` rows and `width` inputs, or whole rows."""
    if weight.dtype != torch.float8_e4m3fn or weight.ndim != 2:
        return None
    (outputs, inputs), codes = weight.shape, weight.view(torch.uint8)
    groups, scales = (
        torch.arange(inputs) // (width or inputs),
        packed.in_tiles(scales, outputs, height),
    )
    if scales.shape != (outputs, int(groups[-1]) + 1):
        return None
    return packed.in_groups(8, scales, groups, lambda: (codes, None), e4m3=True)


def fp8_weight(
    weight: torch.Tensor, scales: torch.Tensor, block: Sequence[int] | None, used: list[str]
) -> packed.Packed:
    """A scale serves a `block` of rows and inputs, or else a row or the whole tensor."""
    height, width = block or (1, None)

    def expand() -> torch.Tensor:
        if not width:
            return weight.float().mul_(scales.float().reshape(-1, 1))
        spread = scales.float().repeat_interleave(height, 0).repeat_interleave(width, 1)
        return weight.float().mul_(spread[: weight.shape[0], : weight.shape[1]])

    return packed.Packed(expand, used, 8, width, stored=stored_e4m3(weight, scales, height, width))


def fp8(config: Mapping[str, Any]) -> packed.Format:
    block, scheme = config.get("weight_block_size"), config.get("activation_scheme", "dynamic")
    if scheme not in ("dynamic", "static"):
        raise packed.unsupported(f"the FP8 activation scheme '{scheme}'")
    if config.get("scale_fmt") not in (None, "float"):
        raise packed.unsupported(f"FP8 scales in {config['scale_fmt']}")

    def read(_name: str, parts: packed.Parts) -> packed.Packed | None:
        # Despite its name, `weight_scale_inv` multiplies too.
        key = next((key for key in ("weight_scale_inv", "weight_scale") if key in parts), None)
        if key is None:
            return None
        weight, scales = parts["weight"], parts[key]
        found = fp8_weight(weight, scales, block if scales.ndim == 2 else None, ["weight", key])
        if scheme == "dynamic":
            if found.group_size and weight.shape[1] % found.group_size:
                raise packed.unsupported("FP8 activations in groups that do not divide a row")
            return replace(found, rounding=Rounding(8, True, group=found.group_size))
        static = "input_scale" if "input_scale" in parts else "activation_scale"
        rounding = Rounding(8, True, scale=float(parts[static]))
        return replace(found, used=["weight", key, static], rounding=rounding)

    return packed.Format("fp8", read)
