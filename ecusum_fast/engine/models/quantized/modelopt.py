"""NVIDIA ModelOpt's FP8 and NVFP4 checkpoints. They run on their weights alone."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from ecusum_fast.engine.models.quantized.fp8 import fp8_weight
from ecusum_fast.engine.models.quantized.nvfp4 import nvfp4
from ecusum_fast.engine.models.quantized.packed import Format, Packed, Parts, unsupported

_FP8_BLOCK = 128, 128
_ALGORITHMS = {  # each with what it would round the activations to
    "FP8": "fp8",
    "FP8_PER_CHANNEL_PER_TOKEN": "fp8",
    "FP8_PB_WO": None,
    "W8A16_FP8": None,
    "NVFP4": "nvfp4",
    "W4A16_NVFP4": None,
    "MIXED_PRECISION": "fp8 or nvfp4",
}


def modelopt(config: Mapping[str, Any]) -> Format:
    """`config` is a `quantization_config`, or all of a `hf_quant_config.json`."""
    algorithm = str(config.get("quantization", config).get("quant_algo")).upper()
    if algorithm not in _ALGORITHMS:
        raise unsupported(f"ModelOpt's {algorithm} (quant_algo)")

    def read(name: str, parts: Parts) -> Packed | None:
        if "weight_scale" not in parts:
            return None
        weight, scale = parts["weight"], parts["weight_scale"]
        used = ["weight", "weight_scale", "input_scale"]
        if "weight_scale_2" in parts:
            packed = nvfp4(name, weight, scale, parts["weight_scale_2"], [*used, "weight_scale_2"])
        elif not (weight.is_floating_point() and scale.is_floating_point()):
            raise unsupported(f"ModelOpt weights in neither FP8 nor NVFP4 ({name})")
        elif algorithm == "FP8_PB_WO":
            packed = fp8_weight(weight, scale.reshape(len(scale), -1), _FP8_BLOCK, used)
        else:
            packed = fp8_weight(weight, scale, None, used)
        return replace(packed, unrounded=_ALGORITHMS[algorithm])

    return Format("modelopt", read, passes_over_cache_scales=True)
