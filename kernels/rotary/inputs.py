"""The optional inputs of the rotary step."""

from typing import NamedTuple

import torch


class Angles(NamedTuple):
    """Float32 [tokens, head dim / 2] each. Element i of a head pairs with i + head dim / 2."""

    cos: torch.Tensor
    sin: torch.Tensor


class HeadNorm(NamedTuple):
    """Qwen3's RMS norm of each query and key head. The weights are [head dim]."""

    query: torch.Tensor
    key: torch.Tensor
    eps: float
