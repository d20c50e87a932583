"""silu(gate) * up, or the tanh form of GELU, in Numba. Both are x * sigmoid(something)."""

from typing import Any

import numpy as np

from ecusum_fast.kernels.support import simd
from ecusum_fast.kernels.support.host import floats, like, team
from ecusum_fast.kernels.support.jit import helper, kernel
from ecusum_fast.kernels.support.rows import times_sigmoid
from ecusum_fast.kernels.support.tasks import count_shares, run_tasks
from ecusum_fast.kernels.support.vector_ir import LANES


@helper
def _activate_row(x: Any, width: int, gated: bool, out: Any) -> None:
    for offset in range(0, width, LANES):
        left = width - offset
        value = simd.load_first(x, offset, left, 0.0)
        if gated:
            logit, value = value, value * simd.load_first(x, width + offset, left, 0.0)
        else:  # (1 + tanh(y)) / 2 = sigmoid(2 y), and the constant is 2 sqrt(2 / pi).
            logit = 1.5957691216057308 * value * (1.0 + 0.044715 * value * value)
        simd.store_first(simd.at(out, offset), 1, left, times_sigmoid(value, logit))


@helper
def _activate_share(arguments: Any, share: int, _thread: int) -> None:
    x, gated, out, shares = arguments
    tokens, width = out.shape
    for token in range(share * tokens // shares, (share + 1) * tokens // shares):
        _activate_row(simd.at(x, token * x.shape[1]), width, gated, simd.at(out, token * width))


@kernel()
def _activation(x: Any, gated: bool, out: Any, crew: Any) -> None:
    shares = count_shares(crew, len(x), x.size)
    run_tasks(crew, shares, _activate_share, (x, gated, out, shares))


def activation(x: Any, gated: bool) -> Any:
    """See `reference.activation`. Everything is float32."""
    tokens, width = x.shape
    out = np.empty((tokens, width // 2 if gated else width), np.float32)
    _activation(floats(x), gated, out, team())
    return like(x, out)
