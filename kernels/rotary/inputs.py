"""The optional inputs of the rotary step."""

from typing import NamedTuple

import torch


class Angles(NamedTuple):
    """Float32 [tokens, pairs] each. Element i of a head pairs with i + pairs.

    Any elements from 2 pairs on are not rotated.
    """

    cos: torch.Tensor
    sin: torch.Tensor


class HeadNorm(NamedTuple):
    """Qwen3's RMS norm of each query and key head. The weights are [head dim]."""

    query: torch.Tensor
    key: torch.Tensor
    eps: float
