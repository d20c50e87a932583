"""x sigmoid(z), or norm(x) silu(z), in Triton."""

import torch
import triton
import triton.language as tl

from ecusum_fast.kernels.support.triton_launch import launch, strided

BLOCK = 1024


@triton.jit
def gate_kernel(
    x_ptr: tl.tensor,
    z_ptr: tl.tensor,
    z_stride: tl.tensor,
    weight_ptr: tl.tensor,
    eps: tl.tensor,
    out_ptr: tl.tensor,
    WIDTH: tl.constexpr,
    DIM: tl.constexpr,
    BLOCK_H: tl.constexpr,
    BLOCK_D: tl.constexpr,
) -> None:
    """x sigmoid(z); with a weight, weight x z sigmoid(z) / sqrt(mean(x^2) + eps) for each head."""
    token, dims = tl.program_id(0).to(tl.int64), tl.arange(0, BLOCK_D)[None, :]
    columns = (tl.program_id(1) * BLOCK_H + tl.arange(0, BLOCK_H))[:, None] * DIM + dims
    real = (dims < DIM) & (columns < WIDTH)
    y = tl.load(x_ptr + token * WIDTH + columns, mask=real, other=0.0).to(tl.float32)
    z = tl.load(z_ptr + token * z_stride + columns, mask=real, other=0.0).to(tl.float32)
    if weight_ptr is not None:
        y *= tl.rsqrt(tl.sum(y * y, axis=1) / DIM + eps)[:, None]
        y *= z * tl.load(weight_ptr + dims, mask=dims < DIM, other=0.0).to(tl.float32)
    y *= tl.sigmoid(z)
    tl.store(out_ptr + token * WIDTH + columns, y.to(out_ptr.dtype.element_ty), mask=real)


def gate(
    x: torch.Tensor, z: torch.Tensor, weight: torch.Tensor | None = None, eps: float = 0.0
) -> torch.Tensor:
    """See `reference.gate`."""
    (tokens, width), out = x.shape, x.new_empty(x.shape)
    dim = BLOCK if weight is None else len(weight)
    block_d = triton.next_power_of_2(dim)
    heads = max(1, BLOCK // block_d)
    grid, sizes = (tokens, triton.cdiv(width, heads * dim)), {"BLOCK_H": heads, "BLOCK_D": block_d}
    arguments = x.contiguous(), *strided(z), weight, eps, out
    launch(gate_kernel, grid, *arguments, WIDTH=width, DIM=dim, **sizes)
    return out
