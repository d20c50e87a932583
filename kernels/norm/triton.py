"""h = x + residual; y = norm(h), in Triton."""

import torch
import triton
import triton.language as tl

from ecusum_fast.kernels.support.triton_launch import launch


@triton.jit
def norm_kernel(
    x_ptr: tl.tensor,
    residual_ptr: tl.tensor,
    weight_ptr: tl.tensor,
    bias_ptr: tl.tensor,
    eps: tl.tensor,
    hidden_ptr: tl.tensor,
    out_ptr: tl.tensor,
    WIDTH: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """y = weight (h - m) / sqrt(mean((h - m)^2) + eps) + bias; m is 0 if there is no bias."""
    columns = tl.arange(0, BLOCK)
    real = columns < WIDTH
    offsets = tl.program_id(0).to(tl.int64) * WIDTH + columns
    hidden = tl.load(x_ptr + offsets, mask=real, other=0.0).to(tl.float32)
    hidden += tl.load(residual_ptr + offsets, mask=real, other=0.0).to(tl.float32)
    # The norm sees the rounded sum, as it does in transformers.
    rounded = hidden.to(hidden_ptr.dtype.element_ty)
    tl.store(hidden_ptr + offsets, rounded, mask=real)
    y = rounded.to(tl.float32)
    if bias_ptr is not None:
        y = tl.where(real, y - tl.sum(y, axis=0) / WIDTH, 0.0)
    y *= tl.rsqrt(tl.sum(y * y, axis=0) / WIDTH + eps)
    y *= tl.load(weight_ptr + columns, mask=real, other=0.0).to(tl.float32)
    if bias_ptr is not None:
        y += tl.load(bias_ptr + columns, mask=real, other=0.0).to(tl.float32)
    tl.store(out_ptr + offsets, y.to(out_ptr.dtype.element_ty), mask=real)


def norm(
    x: torch.Tensor,
    residual: torch.Tensor,
    weight: torch.Tensor,
    bias: torch.Tensor | None,
    eps: float,
) -> tuple[torch.Tensor, torch.Tensor]:
    """See `reference.norm`."""
    tokens, width = x.shape
    out, hidden = x.new_empty(x.shape), x.new_empty(x.shape)
    block = triton.next_power_of_2(width)
    args = x.contiguous(), residual.contiguous(), weight, bias, eps, hidden, out
    launch(
        norm_kernel, (tokens,), *args, WIDTH=width, BLOCK=block, num_warps=4 if block < 4096 else 8
    )
    return out, hidden
