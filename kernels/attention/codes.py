"""What a quantized cache holds: value = scale * code, and key = anchor + scale * code.

Each head of each token has two scales. The anchor is the first key of the token's page. It takes
out what neighbouring keys have in common, such as Qwen2's biases, which would otherwise use up the
codes' range. No cell depends on a later token, so dropping tokens is exact.
"""

from typing import NamedTuple

import torch

LARGEST = {"fp8": 448.0, "int8": 127.0, "int4": 7.0}  # code of each kind
LEAST_SCALE = 1e-30


class Sides(NamedTuple):
    """A row of `table` has a page's key scales, its value scales, and then its anchor."""

    kind: str
    head_dim: int
    table: torch.Tensor  # bfloat16 [pages, kv heads, 2 PAGE + head dim]


def code_bytes(kind: str, head_dim: int) -> int:
    """Of one head. Under int4, byte i has element i in its low half, and i + bytes in its high."""
    return -(-head_dim // 2) if kind == "int4" else head_dim


def to_bfloat16(x: torch.Tensor, up: bool = False) -> torch.Tensor:
    """Round float32 towards 0, or away from it. Every form can do that alike, on the bits."""
    bits = x.contiguous().view(torch.int32) + 0xFFFF * up
    return (bits >> 16).to(torch.int16).view(torch.bfloat16)


def encode(x: torch.Tensor, kind: str) -> tuple[torch.Tensor, torch.Tensor]:
    """Float32 [..., head dim] as int8 [..., bytes] and scales [...]: NaN if it is not finite."""
    sound = x.isfinite().all(dim=-1, keepdim=True)
    x = torch.where(sound, x, 0)
    step = x.abs().amax(dim=-1, keepdim=True) * (1 / LARGEST[kind])
    scales = to_bfloat16(step.clamp(min=LEAST_SCALE), up=True)
    ratios = x / scales.float()
    if kind == "fp8":
        codes = ratios.to(torch.float8_e4m3fn).view(torch.int8)
    else:
        codes = ratios.round().to(torch.int8)
    if kind == "int4":
        low, high = torch.nn.functional.pad(codes, (0, x.shape[-1] % 2)).chunk(2, dim=-1)
        codes = (low & 15) | (high << 4)
    return codes, scales.masked_fill(~sound, torch.nan)[..., 0]


def decode(codes: torch.Tensor, scales: torch.Tensor, kind: str, head_dim: int) -> torch.Tensor:
    if kind == "int4":
        codes = torch.cat([codes << 4 >> 4, codes >> 4], dim=-1)[..., :head_dim]
    values = codes.view(torch.float8_e4m3fn) if kind == "fp8" else codes
    return values.float() * scales.float()[..., None]
