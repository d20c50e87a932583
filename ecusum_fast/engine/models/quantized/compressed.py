"""compressed-tensors, as llm-compressor writes it. Its own library unpacks the weights."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch

from ecusum_fast.engine.models.quantized.deferred import Stored
from ecusum_fast.engine.models.quantized.fp8 import stored_e4m3
from ecusum_fast.engine.models.quantized.nvfp4 import GROUP, nvfp4
from ecusum_fast.engine.models.quantized.packed import (
    Format,
    Packed,
    Parts,
    affine,
    in_groups,
    in_tiles,
    unsupported,
)
from ecusum_fast.engine.models.rounding import Rounding
from ecusum_fast.errors import first_line


def _is_nvfp4(weights: Any) -> bool:
    return (weights.type, weights.num_bits, weights.group_size) == ("float", 4, GROUP)


def _scheme(group: Mapping[str, Any]) -> Any:
    from compressed_tensors.quantization import QuantizationScheme

    # The order shows in `weight_g_idx`, and the library refuses the setting that made one.
    weights = group.get("weights") and group["weights"] | {"actorder": None}
    try:
        scheme = QuantizationScheme.model_validate({**group, "weights": weights})
    except ValueError as error:
        raise unsupported(f"a scheme that its library cannot read ({first_line(error)})") from error
    if scheme.output_activations or not scheme.weights:
        raise unsupported("quantized outputs or attention (output_activations)")
    if (inputs := scheme.input_activations) is not None and not _is_nvfp4(scheme.weights):
        kinds = {("token", True), ("group", True), ("tensor", False)}
        plain = inputs.type == "int" or (inputs.num_bits == 8 and inputs.symmetric)
        scaled_plainly = inputs.scale_dtype in (None, torch.float32)
        if (inputs.strategy, inputs.dynamic) not in kinds or not (plain and scaled_plainly):
            timing = "dynamic" if inputs.dynamic else "static"
            raise unsupported(
                f"{inputs.num_bits}-bit {inputs.type} activations with {timing} scales "
                f"by {inputs.strategy} (input_activations)"
            )
    return scheme


def _closeness(target: str, name: str) -> int:
    """A module's own name wins over a pattern, and a pattern over a class."""
    if target.startswith("re:"):
        return 2 if re.match(target[3:], name) else 0
    kind = "Embedding" if re.search(r"embed\w*$|wte$", name) else "Linear"
    return 3 if target == name else int(target == kind)


def _rounding(inputs: Any, parts: Parts) -> Rounding:
    kind = inputs.num_bits, inputs.type == "float", inputs.symmetric
    if inputs.dynamic:
        return Rounding(*kind, group=inputs.group_size if inputs.strategy == "group" else None)
    zero = float(parts["input_zero_point"].float()) if "input_zero_point" in parts else 0.0
    return Rounding(*kind, scale=float(parts["input_scale"]), zero=zero)


def _in_activation_order(parts: Parts, bits: int) -> torch.Tensor:
    from compressed_tensors.compressors.pack_quantized.helpers import unpack_from_int32

    scales, zeros = parts["weight_scale"], torch.zeros_like(parts["weight_scale"])
    if "weight_zero_point" in parts:
        zeros = unpack_from_int32(parts["weight_zero_point"], bits, scales.shape, packed_dim=0)
    codes = unpack_from_int32(parts["weight_packed"], bits, parts["weight_shape"])
    return affine(codes, zeros, scales, parts["weight_g_idx"])


def _is_reordered(parts: Parts) -> bool:
    return "weight_g_idx" in parts and int(parts["weight_g_idx"].min()) >= 0


def _stored(parts: Parts, layout: str, weights: Any) -> Stored | None:
    """Read integers in words or in bytes, and FP8. The library expands the other layouts."""
    from compressed_tensors.compressors.pack_quantized.helpers import unpack_from_int32

    in_words, scales, bits = layout == "pack-quantized", parts["weight_scale"], weights.num_bits
    plain = layout in ("int-quantized", "float-quantized", "naive-quantized")
    if not (in_words or plain) or "weight_global_scale" in parts or scales.ndim > 2:
        return None
    height, width = weights.block_structure or (1, max(0, weights.group_size or 0))
    zeros = None if weights.symmetric else parts["weight_zero_point"]
    if weights.type == "float":
        simple = plain and zeros is None and not _is_reordered(parts)
        return stored_e4m3(parts["weight"], scales, height, width) if simple else None
    shape = torch.Size(parts["weight_shape"].tolist()) if in_words else parts["weight"].shape
    if len(shape) != 2:
        return None
    (outputs, inputs), half, own_shape = shape, 2 ** (bits - 1), scales.shape
    scales, groups = in_tiles(scales, outputs, height), torch.arange(inputs) // (width or inputs)

    def codes() -> tuple[torch.Tensor, torch.Tensor]:
        points = torch.zeros(own_shape, dtype=torch.int8) if zeros is None else zeros
        if points.dtype == torch.int32:
            points = unpack_from_int32(points, bits, own_shape, packed_dim=0)
        signed = parts["weight_packed" if in_words else "weight"]
        signed = unpack_from_int32(signed, bits, shape) if in_words else signed
        both = signed, in_tiles(points, outputs, height)
        unsigned, points = (part.to(torch.int8).view(torch.uint8) + half for part in both)
        return unsigned, points

    return in_groups(bits, scales, parts["weight_g_idx"] if _is_reordered(parts) else groups, codes)


def compressed_tensors(config: Mapping[str, Any]) -> Format:
    from compressed_tensors.compressors import BaseCompressor

    for key in ("transform_config", "moe_sparsity_config"):
        if config.get(key):
            raise unsupported(f"compressed-tensors' {key}")
    if (sparsity := (config.get("sparsity_config") or {}).get("format", "dense")) != "dense":
        raise unsupported(f"weights stored as {sparsity}")
    groups = [(group, _scheme(group)) for group in (config.get("config_groups") or {}).values()]

    def read(name: str, parts: Parts) -> Packed | None:
        if "weight_scale" not in parts:
            return None
        fits = [max(_closeness(t, name) for t in scheme.targets) for _, scheme in groups]
        if not any(fits) and len(groups) != 1:
            raise unsupported(f"a quantized module, {name}, that no group of its config names")
        group, scheme = groups[fits.index(max(fits))]
        layout, weights = group.get("format") or config.get("format"), scheme.weights
        if layout not in BaseCompressor.registered_names() or layout == "dense":
            raise unsupported(f"compressed-tensors' {layout} format")
        if _is_nvfp4(weights):
            names = ["weight_packed", "weight_scale", "weight_global_scale"]
            pairs, factors, divisor = (parts[name] for name in names)
            found = nvfp4(name, pairs, factors, 1 / divisor.float(), [*names, "input_global_scale"])
            return replace(found, unrounded="nvfp4" if scheme.input_activations else None)
        if layout == "pack-quantized" and "weight_shape" not in parts:  # as in a stack
            outputs, words = parts["weight_packed"].shape
            parts = {
                **parts,
                "weight_shape": torch.tensor([outputs, words * 32 // weights.num_bits]),
            }
        stored = {key: part for key, part in parts.items() if key.startswith("weight")}

        def expand() -> torch.Tensor:
            if _is_reordered(parts):
                return _in_activation_order(parts, weights.num_bits)
            # The library would round the weights to a 16-bit scale's type.
            scales = parts["weight_scale"]
            widened = stored | {"weight_scale": scales.float() if scales.itemsize == 2 else scales}
            compressor = BaseCompressor.get_value_from_registry(layout)
            return compressor.decompress(widened, scheme)["weight"]

        inputs = scheme.input_activations
        used = [*stored, *(("input_scale", "input_zero_point") if inputs else ())]
        size = weights.block_structure[1] if weights.block_structure else weights.group_size
        rounding = inputs and _rounding(inputs, parts)
        size, kept = size if size != -1 else None, _stored(parts, str(layout), weights)
        return Packed(expand, used, weights.num_bits, size, rounding, kept)

    return Format("compressed-tensors", read)
