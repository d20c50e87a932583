"""y = x W^T + b through PyTorch, which is cuBLAS on a GPU."""

from functools import partial

import torch
from torch.nn.functional import linear

from ecusum_fast.kernels.linear.packed import PackedWeight
from ecusum_fast.kernels.linear.weights import Linear, Product, Weight, repacked


class ExpandingLinear:
    """It expands packed weights at each call, `slab` of them at a time."""

    slab = 1 << 22

    def __init__(self, weight: PackedWeight, bias: torch.Tensor | None) -> None:
        self.weight, self.bias, self.device = weight, bias, weight.scales.device

    def __call__(self, x: torch.Tensor) -> torch.Tensor:
        (outputs, inputs), parts = self.weight.shape, []
        step = max(64, self.slab // inputs // 64 * 64)
        for first in range(0, outputs, step):
            rows = slice(first, first + step)
            bias = None if self.bias is None else self.bias[rows]
            parts.append(self._times_slab(x, self.weight[rows], bias))
        return parts[0] if len(parts) == 1 else torch.cat(parts, dim=-1)

    def _times_slab(
        self, x: torch.Tensor, slab: PackedWeight, bias: torch.Tensor | None
    ) -> torch.Tensor:
        return linear(x, slab.expand().to(x.dtype), bias)

    def look_up(self, ids: torch.Tensor) -> torch.Tensor:
        return self.weight[ids].expand().to(self.weight.dtype)


def prepare_linear(weight: Weight, bias: torch.Tensor | None, product: Product = "auto") -> Linear:
    """This form has only the library's `product`."""
    if isinstance(weight := repacked(weight), PackedWeight):
        return ExpandingLinear(weight, bias)
    return partial(linear, weight=weight, bias=bias)
