"""Quantized experts that transformers would not stack by itself, as Gemma 4's."""

import re
from collections import defaultdict
from collections.abc import Mapping
from functools import partial
from typing import Any

import torch

from ecusum_fast.engine.models.quantized.expansion import Lazy
from ecusum_fast.errors import UsageError

_STACKED = re.compile(
    r"(.*\.experts)\.(gate_up_proj|down_proj)_(packed|scale|shape|zero_point|global_scale|g_idx)"
)
_ONE = re.compile(r"(.*?)(?:\.moe)?\.experts\.(\d+)\.(gate_up|gate|up|down)_proj\.weight")


def one_by_one(tensors: Mapping[str, torch.Tensor]) -> dict[str, torch.Tensor]:
    """Give each expert of a compressed stack the tensors of a projection of its own."""
    apart = {}
    for key, tensor in tensors.items():
        if not (found := _STACKED.fullmatch(key)):
            apart[key] = tensor
            continue
        home, projection, part = found.groups()
        codes = tensors.get(f"{home}.{projection}_packed", tensors.get(f"{home}.{projection}"))
        if codes is None:
            raise UsageError(f"the checkpoint lacks {home}.{projection}_packed")
        shared = tensor.numel() == 1 or (part == "shape" and tensor.ndim == 1)
        for expert in range(len(codes)):
            own = tensor.reshape(-1)[-2:] if shared else tensor[expert]
            apart[f"{home}.{expert}.{projection}.weight_{part}"] = own
    for key in [
        key for key in apart if f"{key}_scale" in tensors and _STACKED.match(f"{key}_scale")
    ]:
        home, _, projection = key.rpartition(".")  # FP8 and int8 codes keep the stack's own name.
        apart |= {f"{home}.{e}.{projection}.weight": w for e, w in enumerate(apart.pop(key))}
    return apart


def _stack(experts: list[list[Any]]) -> torch.Tensor:
    return torch.stack([torch.cat([part[...] for part in parts]) for parts in experts])


def stacked(state: Mapping[str, Any]) -> dict[str, Any]:
    """Join each layer's experts into the two stacks that the model has."""
    layers: dict[str, dict[tuple[int, str], Any]] = defaultdict(dict)
    joined = {}
    for key, weight in state.items():
        if found := _ONE.fullmatch(key):
            layers[found[1]][int(found[2]), found[3]] = weight
        else:
            joined[key] = weight
    for layer, weights in layers.items():
        count, fused = 1 + max(expert for expert, _ in weights), (0, "gate_up") in weights
        for stack, names in (
            ("gate_up", ["gate_up"] if fused else ["gate", "up"]),
            ("down", ["down"]),
        ):
            try:
                experts = [[weights[expert, name] for name in names] for expert in range(count)]
            except KeyError as error:
                expert, name = error.args[0]
                raise UsageError(
                    f"the checkpoint lacks {layer}.experts.{expert}.{name}_proj"
                ) from None
            joined[f"{layer}.experts.{stack}_proj"] = Lazy(partial(_stack, experts))
    return joined
