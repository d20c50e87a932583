"""h = x + residual; y = norm(h), in plain PyTorch."""

import torch


def norm(
    x: torch.Tensor,
    residual: torch.Tensor,
    weight: torch.Tensor,
    bias: torch.Tensor | None,
    eps: float,
) -> tuple[torch.Tensor, torch.Tensor]:
    """Return y and h, [tokens, width] each. With a bias it is a layer norm, else an RMS norm."""
    hidden = x + residual
    if bias is None:
        out = torch.rms_norm(hidden.float(), weight.shape, weight.float(), eps)
    else:
        out = torch.layer_norm(hidden.float(), weight.shape, weight.float(), bias.float(), eps)
    return out.to(x.dtype), hidden
