"""silu(gate) * up, or the tanh form of GELU, in plain PyTorch."""

import torch
from torch.nn import functional


def activation(x: torch.Tensor, gated: bool) -> torch.Tensor:
    """Gated: [tokens, 2 width], the gate first, to [tokens, width]. Otherwise GELU of `x`."""
    if not gated:
        return functional.gelu(x.float(), approximate="tanh").to(x.dtype)
    gate, up = x.float().chunk(2, dim=1)
    return (functional.silu(gate) * up).to(x.dtype)
