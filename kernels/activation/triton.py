"""silu(gate) * up, or the tanh form of GELU, in Triton."""

import torch
import triton
import triton.language as tl

from ecusum_fast.kernels.support.triton_launch import launch

BLOCK = 1024


@triton.jit
def activation_kernel(
    x_ptr: tl.tensor,
    out_ptr: tl.tensor,
    WIDTH: tl.constexpr,
    GATED: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Gated: x sigmoid(x) up. Otherwise x sigmoid(2 sqrt(2 / pi) (x + 0.044715 x^3))."""
    token = tl.program_id(0).to(tl.int64)
    columns = tl.program_id(1) * BLOCK + tl.arange(0, BLOCK)
    real = columns < WIDTH
    source = x_ptr + token * (2 * WIDTH if GATED else WIDTH) + columns
    x = tl.load(source, mask=real, other=0.0).to(tl.float32)
    if GATED:
        y = x * tl.sigmoid(x) * tl.load(source + WIDTH, mask=real, other=0.0).to(tl.float32)
    else:
        y = x * tl.sigmoid(1.5957691216057308 * x * (1.0 + 0.044715 * x * x))
    tl.store(out_ptr + token * WIDTH + columns, y.to(out_ptr.dtype.element_ty), mask=real)


def activation(x: torch.Tensor, gated: bool) -> torch.Tensor:
    """See `reference.activation`."""
    width = x.shape[1] // 2 if gated else x.shape[1]
    out = x.new_empty((len(x), width))
    grid = len(x), triton.cdiv(width, BLOCK)
    launch(activation_kernel, grid, x.contiguous(), out, WIDTH=width, GATED=gated, BLOCK=BLOCK)
    return out
