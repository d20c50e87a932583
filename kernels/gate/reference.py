"""x sigmoid(z), or norm(x) silu(z), in plain PyTorch."""

import torch


def gate(
    x: torch.Tensor, z: torch.Tensor, weight: torch.Tensor | None = None, eps: float = 0.0
) -> torch.Tensor:
    """Both are [tokens, heads * head dim], and the rows of `z` need not touch.

    With a `weight` [head dim], each head of `x` gets an RMS norm, and the gate is a SiLU.
    """
    y, logit = x.float(), z.float()
    if weight is not None:
        heads = y.unflatten(1, (-1, len(weight)))
        y = torch.rms_norm(heads, weight.shape, weight.float(), eps).flatten(1) * logit
    return (y * logit.sigmoid()).to(x.dtype)
