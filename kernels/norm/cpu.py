"""h = x + residual; y = norm(h), in Numba."""

from typing import Any

import numpy as np
import torch

from ecusum_fast.kernels.support import simd
from ecusum_fast.kernels.support.host import floats, like, team
from ecusum_fast.kernels.support.jit import helper, kernel
from ecusum_fast.kernels.support.tasks import count_shares, run_tasks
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


@helper
def _norm_share(arguments: Any, share: int, _thread: int) -> None:
    x, residual, weight, bias, centred, eps, hidden, out, shares = arguments
    tokens, width = x.shape
    for token in range(share * tokens // shares, (share + 1) * tokens // shares):
        for column in range(width):
            hidden[token, column] = x[token, column] + residual[token, column]
        source, target = simd.at(hidden, token * width), simd.at(out, token * width)
        normalise(source, width, simd.at(weight, 0), simd.at(bias, 0), centred, eps, target)


@kernel()
def _norm(
    x: Any,
    residual: Any,
    weight: Any,
    bias: Any,
    centred: bool,
    eps: float,
    hidden: Any,
    out: Any,
    crew: Any,
) -> None:
    shares = count_shares(crew, len(x), x.size)
    job = x, residual, weight, bias, centred, eps, hidden, out, shares
    run_tasks(crew, shares, _norm_share, job)


def norm(
    x: Any, residual: Any, weight: torch.Tensor, bias: torch.Tensor | None, eps: float
) -> tuple[Any, Any]:
    """See `reference.norm`. Everything is float32."""
    out, hidden, scale = (
        np.empty(x.shape, np.float32),
        np.empty(x.shape, np.float32),
        floats(weight),
    )
    shift = scale if bias is None else floats(bias)
    _norm(floats(x), floats(residual), scale, shift, bias is not None, eps, hidden, out, team())
    return like(x, out), like(x, hidden)
