"""GPTQ: inputs packed into words, with a group for each input where they were reordered."""

from collections.abc import Mapping
from typing import Any

import torch

from ecusum_fast.engine.models.quantized import packed


def gptq(config: Mapping[str, Any]) -> packed.Format:
    layout = config.get("checkpoint_format") or config.get("format") or "gptq"
    layout = "marlin" if config.get("is_marlin_format") else str(layout).lower()
    if layout not in ("gptq", "gptq_v2"):
        raise packed.unsupported(f"GPTQ's {layout} layout")
    if config.get("adapter") or config.get("rotation"):
        raise packed.unsupported("GPTQModel's adapters or rotations")

    def read(_name: str, parts: packed.Parts) -> packed.Packed | None:
        if "qweight" not in parts:
            return None
        words, zeros, scales = parts["qweight"], parts["qzeros"], parts["scales"]
        # From the shapes, since a checkpoint may give some layers other settings.
        bits = 8 * zeros[0].nbytes // scales.shape[1]
        if bits not in (2, 3, 4, 8):
            raise packed.unsupported(f"GPTQ at {bits} bits")
        inputs, size = 8 * words[:, 0].nbytes // bits, config.get("group_size", -1)
        if size < 1 or -(-inputs // size) != len(scales):
            size = -(-inputs // len(scales))
        if "g_idx" not in parts and config.get("desc_act") and len(scales) > 1:
            raise packed.unsupported("activation order without a g_idx")

        def codes() -> tuple[torch.Tensor, torch.Tensor]:
            points = packed.unpack(zeros, bits)
            if layout == "gptq":  # The first version stores each zero point less one.
                points = (points + 1) & (2**bits - 1)
            return packed.unpack(words.T, bits), points.T

        groups = parts.get("g_idx", torch.arange(inputs) // size)
        used = "qweight", "qzeros", "scales", "g_idx"
        grouped = len(scales) > 1 or size == config.get("group_size")
        return packed.from_codes(codes, scales.T, groups, used, bits, size if grouped else None)

    return packed.Format("gptq", read)
