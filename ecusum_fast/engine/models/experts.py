"""A layer's experts as two grouped products, for either forward pass."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch

from ecusum_fast.engine.models.network import ExpertProduct
from ecusum_fast.engine.models.placement import Placement
from ecusum_fast.kernels.experts.inputs import (
    ExpertWeights,
    Mxfp4Weight,
    PackedExperts,
    group_pairs,
)

STACKS = {f"{name}_proj{end}" for name in ("gate_up", "up", "down") for end in ("", "_bias")}


def is_stacked(module: Any) -> bool:
    """Tell whether it holds experts in the layout that transformers describes for its kernels."""
    if not hasattr(module, "is_transposed") or getattr(module, "has_post_expert_norm", False):
        return False
    return module.state_dict().keys() <= STACKS


def _product(weights: ExpertWeights) -> ExpertProduct:
    weight, bias = weights
    kind = weight.weight.kind if isinstance(weight, PackedExperts) else None
    _, outputs, inputs = weight.shape
    return ExpertProduct(outputs, inputs, bias is not None, isinstance(weight, Mxfp4Weight), kind)


@dataclass(frozen=True)
class Experts:
    up: Any  # `ExpertWeights`, or what a form has prepared from them
    down: Any
    count: int
    products: tuple[ExpertProduct, ...]

    @classmethod
    def of(cls, module: Any) -> "Experts":
        """Wrap the module's own weights, which only the reference form takes."""

        def read(name: str) -> ExpertWeights:
            weight = getattr(module, name).detach()
            bias = getattr(module, f"{name}_bias").detach() if module.has_bias else None
            return ExpertWeights(weight.mT if module.is_transposed else weight, bias)

        both = (
            read("gate_up_proj" if getattr(module, "has_gate", True) else "up_proj"),
            read("down_proj"),
        )
        return cls(*both, both[0].weight.shape[0], tuple(map(_product, both)))

    def placed(self, place: Placement) -> "Experts":
        prepared, products = [], []
        for weights in map(place.experts, (self.up, self.down)):
            prepared.append(place.kernels.prepare_experts(weights))
            products.append(_product(weights))
        return replace(self, up=prepared[0], down=prepared[1], products=tuple(products))

    def __call__(
        self,
        multiply: Callable[..., torch.Tensor],
        activate: Callable[[torch.Tensor], torch.Tensor],
        x: torch.Tensor,
        chosen: torch.Tensor,
        shares: torch.Tensor,
    ) -> torch.Tensor:
        """The sum of each token's `chosen` experts by their `shares`, both [tokens, top k]."""
        groups = group_pairs(chosen, self.count)
        out = multiply(activate(multiply(x, self.up, groups)), self.down, groups)
        return (out.unflatten(0, chosen.shape) * shares[..., None]).sum(1).to(x.dtype)
