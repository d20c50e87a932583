"""oneDNN's product, and the short trial of our BF16 product against it."""

import logging
import math
import time
from collections.abc import Callable
from typing import Any

import torch

from ecusum_fast.kernels.linear.weights import Linear
from ecusum_fast.kernels.support.host import like
from ecusum_fast.kernels.support.team import join_openmp, visiting_openmp

logger = logging.getLogger(__name__)

Maker = Callable[[torch.Tensor], Linear]
_TRIAL_ROWS, _TRIAL_SHAPE = (4, 64, 256), (4096, 2048)
# Ours is batch-invariant, and a near tie must not go one way today and the other tomorrow.
_CLEARLY_LESS = 0.75


class OneDnnLinear:
    """oneDNN's product, on weights that it reorders once."""

    route = "oneDNN"

    def __init__(self, weight: torch.Tensor, bias: torch.Tensor | None) -> None:
        self._dtype = weight.dtype
        self._weight = torch.ops.mkldnn._reorder_linear_weight(weight.contiguous(), 64)
        self._bias = bias

    def __call__(self, x: Any) -> Any:
        join_openmp()
        product, rows = torch.ops.mkldnn._linear_pointwise, torch.as_tensor(x).to(self._dtype)
        return like(x, product(rows, self._weight, self._bias, "none", [], "").float().numpy())


def _random(*shape: int) -> torch.Tensor:
    return torch.randn(shape, generator=torch.Generator().manual_seed(0), device="cpu").bfloat16()


def is_right(make: Maker) -> bool:
    """On ragged sizes, with inputs that BF16 holds exactly."""
    weight, x = _random(101, 333), _random(333, 19).T
    error = float((make(weight)(x.float()) - x.double() @ weight.double().T).abs().max())
    if not error < 1e-3:
        logger.error(
            "SELF-CHECK FAILED for the BF16 product, which is off by %.3g and will not be used. "
            "Please report this with the output of `ecusum-fast doctor`.",
            error,
        )
    return error < 1e-3


def _log_time(product: Linear) -> float:
    """The mean over the trial's batches, of the best of a few calls."""
    total = 0.0
    for rows in _TRIAL_ROWS:
        x, times = _random(rows, _TRIAL_SHAPE[1]).float(), []
        for _ in range(4):
            start = time.perf_counter()
            product(x)
            times.append(time.perf_counter() - start)
        total += math.log(min(times))
    return total / len(_TRIAL_ROWS)


def rivals_onednn(make: Maker) -> bool:
    weight = _random(*_TRIAL_SHAPE)
    own, library, ours, theirs = make(weight), OneDnnLinear(weight, None), [], []
    for _ in range(2):
        ours.append(_log_time(own))
        with visiting_openmp():
            theirs.append(_log_time(library))
    ratio = math.exp(min(theirs) - min(ours))
    logger.info("oneDNN's BF16 product takes %.2f of our own's time here", ratio)
    return ratio > _CLEARLY_LESS
