"""gpt-oss's MXFP4 experts. They stay packed, so transformers loads the model without them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch

from ecusum_fast.engine.models.quantized.packed import Format, unsupported
from ecusum_fast.errors import UsageError
from ecusum_fast.kernels.experts.inputs import MX_BLOCK, Mxfp4Weight

FACTS = {"format": "mxfp4", "bits": 4, "group_size": MX_BLOCK, "expanded": False}
_NAN = 255  # as an exponent


def mxfp4(_config: Mapping[str, Any]) -> Format:
    return Format("mxfp4", lambda _name, _parts: None)


@dataclass(frozen=True)
class _Transposed:
    """It stands where the model has [experts, inputs, outputs], and expands what is picked."""

    mT: Mxfp4Weight

    def detach(self) -> "_Transposed":
        return self

    def __getitem__(self, expert: Any) -> torch.Tensor:
        return self.mT[int(expert)].T


def take_experts(tensors: dict[str, torch.Tensor]) -> dict[str, Mxfp4Weight]:
    """Remove each pair of blocks and scales, and return them by their parameter's name."""
    found = {}
    for name in [key.removesuffix("_blocks") for key in tensors if key.endswith("_blocks")]:
        blocks, scales = tensors.pop(f"{name}_blocks"), tensors.pop(f"{name}_scales", None)
        if scales is None:
            raise UsageError(f"the checkpoint lacks {name}_scales")
        shape = *scales.shape, MX_BLOCK // 2
        if (
            {blocks.dtype, scales.dtype} != {torch.uint8}
            or blocks.shape != shape
            or len(shape) != 4
        ):
            raise unsupported(f"MXFP4 weights in a layout other than gpt-oss's ({name})")
        if int(scales.max()) == _NAN:
            raise UsageError(f"the checkpoint's {name}_scales hold NaN")
        found[name] = Mxfp4Weight(blocks.flatten(2), scales)
    return found


def placeholders(
    found: Mapping[str, Mxfp4Weight], dtype: torch.dtype, device: torch.device | None
) -> dict[str, torch.Tensor]:
    """Tensors of the experts' shapes that take no memory."""
    zero = torch.zeros((), dtype=dtype, device=device)
    return {name: zero.expand(weight.shape).mT for name, weight in found.items()}


def attach_experts(model: Any, found: Mapping[str, Mxfp4Weight]) -> None:
    modules = dict(model.named_modules())
    for name, weight in found.items():
        path, _, own = name.rpartition(".")
        module = modules.get(path)
        if module is None or not (getattr(module, "is_transposed", False) and hasattr(module, own)):
            raise unsupported(f"MXFP4 weights outside gpt-oss's experts ({name})")
        device = getattr(module, own).device
        delattr(module, own)
        setattr(module, own, _Transposed(weight.to(device)))
