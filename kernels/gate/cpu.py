"""x sigmoid(z), or norm(x) silu(z), in Numba."""

from typing import Any

import numpy as np
import torch

from ecusum_fast.kernels.norm.cpu import normalise
from ecusum_fast.kernels.support import simd
from ecusum_fast.kernels.support.host import floats, like, strided, team
from ecusum_fast.kernels.support.jit import helper, kernel
from ecusum_fast.kernels.support.rows import times_sigmoid
from ecusum_fast.kernels.support.tasks import count_shares, run_tasks
from ecusum_fast.kernels.support.vector_ir import LANES

_NO_NORM = np.empty(0, np.float32)


@helper
def _gate_share(arguments: Any, share: int, _thread: int) -> None:
    x, (z, stride), weight, eps, out, shares = arguments
    (tokens, width), dim, gains = x.shape, len(weight), simd.at(weight, 0)
    for token in range(share * tokens // shares, (share + 1) * tokens // shares):
        source, target = simd.at(x, token * width), simd.at(out, token * width)
        if dim:
            for head in range(0, width, dim):
                values = simd.at(source, head)
                normalise(values, dim, gains, gains, False, eps, simd.at(target, head))
            source = target
        for offset in range(0, width, LANES):
            value = simd.load_first(source, offset, width - offset, 0.0)
            logit = simd.load_first(simd.at(z, token * stride), offset, width - offset, 0.0)
            value = times_sigmoid(value * logit if dim else value, logit)
            simd.store_first(simd.at(target, offset), 1, width - offset, value)


@kernel()
def _gate(x: Any, z: Any, weight: Any, eps: float, out: Any, crew: Any) -> None:
    shares = count_shares(crew, len(x), x.size)
    run_tasks(crew, shares, _gate_share, (x, z, weight, eps, out, shares))


def gate(x: Any, z: Any, weight: torch.Tensor | None = None, eps: float = 0.0) -> Any:
    """See `reference.gate`. Everything is float32."""
    out, gains = np.empty(x.shape, np.float32), _NO_NORM if weight is None else floats(weight)
    _gate(floats(x), strided(z), gains, float(eps), out, team())
    return like(x, out)
