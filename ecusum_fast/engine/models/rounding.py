"""Quantized activations: a projection's input is rounded as its checkpoint says."""

from dataclasses import dataclass
from typing import Any

import torch

FP8_MAX = 448.0


@dataclass(frozen=True)
class Rounding:
    """Without a `scale`, each token takes its own, or each `group` of its inputs does."""

    bits: int
    floating: bool = False  # FP8, as e4m3
    symmetric: bool = True
    group: int | None = None
    scale: float | None = None
    zero: float = 0.0

    def __str__(self) -> str:
        dynamic = f"dynamic, in groups of {self.group}" if self.group else "dynamic, by token"
        return (
            f"{'fp' if self.floating else 'int'}{self.bits}, {'static' if self.scale else dynamic}"
        )

    def __call__(self, x: torch.Tensor) -> torch.Tensor:
        """It never waits for the device, so a CUDA graph may hold it."""
        half = 2.0 ** (self.bits - 1)
        low, high = (-FP8_MAX, FP8_MAX) if self.floating else (-half, half - 1)
        values = x.float().unflatten(-1, (-1, self.group or x.shape[-1]))
        scale: Any = self.scale
        zero: Any = self.zero
        if scale is None:
            least = values.amin(-1, keepdim=True).clamp(max=0)
            most = values.amax(-1, keepdim=True).clamp(min=0)
            span = 2 * torch.maximum(-least, most) if self.symmetric else most - least
            scale = torch.where(span == 0, 1.0, span / (high - low))
            zero = 0.0 if self.symmetric else (low - least / scale).clamp(low, high).round()
        codes = (values / scale + zero).clamp(low, high)
        codes = codes.to(torch.float8_e4m3fn).float() if self.floating else codes.round()
        return ((codes - zero) * scale).flatten(-2).to(x.dtype)


def rounding_of(module: Any) -> Rounding | None:
    """Loading leaves it on the projection."""
    return getattr(module, "input_rounding", None)
