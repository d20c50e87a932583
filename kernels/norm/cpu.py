"""h = x + residual; y = norm(h), in Numba."""

from typing import Any

import numba
import numpy as np
import torch

from ecusum_fast.kernels.support import simd
from ecusum_fast.kernels.support.host import threads
from ecusum_fast.kernels.support.jit import helper, kernel
from ecusum_fast.kernels.support.vector_ir import LANES


@helper
def normalise(
    x: Any, width: int, weight: Any, bias: Any, centred: bool, eps: float, out: Any
) -> None:
    """A layer norm of one row if `centred`, else an RMS norm, which ignores `bias`."""
    mean = np.float32(0)
    if centred:
        sums = simd.splat(0.0)
        for offset in range(0, width, LANES):
            sums = sums + simd.load_first(x, offset, width - offset, 0.0)
        mean = simd.total(sums) / np.float32(width)
    squares = simd.splat(0.0)
    for offset in range(0, width, LANES):
        value = simd.load_first(x, offset, width - offset, mean) - mean
        squares = simd.fma(value, value, squares)
    factor = 1 / np.sqrt(simd.total(squares) / width + eps)
    for offset in range(0, width, LANES):
        left = width - offset
        value = (simd.load_first(x, offset, left, 0.0) - mean) * factor
        value = value * simd.load_first(weight, offset, left, 0.0)
        if centred:
            value = value + simd.load_first(bias, offset, left, 0.0)
        simd.store_first(simd.at(out, offset), 1, left, value)


@kernel(parallel=True)
def _norm(
    x: Any,
    residual: Any,
    weight: Any,
    bias: Any,
    centred: bool,
    eps: float,
    hidden: Any,
    out: Any,
    shares: int,
) -> None:
    tokens, width = x.shape
    for share in numba.prange(shares):
        start = np.int64(share) * tokens
        for token in range(start // shares, (start + tokens) // shares):
            for column in range(width):
                hidden[token, column] = x[token, column] + residual[token, column]
            source, target = simd.at(hidden, token * width), simd.at(out, token * width)
            normalise(source, width, simd.at(weight, 0), simd.at(bias, 0), centred, eps, target)


def norm(
    x: torch.Tensor,
    residual: torch.Tensor,
    weight: torch.Tensor,
    bias: torch.Tensor | None,
    eps: float,
) -> tuple[torch.Tensor, torch.Tensor]:
    """See `reference.norm`. Everything is float32."""
    out, hidden = x.new_empty(x.shape), x.new_empty(x.shape)
    inputs = x.contiguous().numpy(), residual.contiguous().numpy()
    affine = weight.numpy(), (weight if bias is None else bias).numpy()
    _norm(*inputs, *affine, bias is not None, eps, hidden.numpy(), out.numpy(), threads())
    return out, hidden
