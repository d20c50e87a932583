"""KL divergence in Numba. Each row is a task."""

from typing import Any

import numpy as np
import torch

from ecusum_fast.kernels.decode_step.cpu_sampler import scan
from ecusum_fast.kernels.decode_step.layout import LOWEST_Z, TILE
from ecusum_fast.kernels.decode_step.state import check_width
from ecusum_fast.kernels.divergence.layout import KL, LOG_MASSES, TOPS, WIDTH
from ecusum_fast.kernels.greedy.cpu import first_maximum
from ecusum_fast.kernels.support import simd
from ecusum_fast.kernels.support.host import floats, team
from ecusum_fast.kernels.support.jit import helper, kernel
from ecusum_fast.kernels.support.tasks import run_tasks, team_size
from ecusum_fast.kernels.support.vector_ir import LANES


@helper
def _weights(gaps: Any) -> Any:
    """Dropped lanes take e^0, since e^-87 would send its products into slow denormals."""
    return simd.zero_below(gaps, LOWEST_Z, simd.exp(simd.zero_below(gaps, LOWEST_Z, gaps)))


@helper
def _row(arguments: Any, row: int, thread: int) -> None:
    (p_batch, q_batch), vocab, table, scratch = arguments
    p, q = simd.at(p_batch, row * p_batch.shape[1]), simd.at(q_batch, row * q_batch.shape[1])
    out, p_maxima, q_maxima = table[row], scratch[thread, 0], scratch[thread, 1]
    p_top, q_top = scan(p, vocab, p_maxima), scan(q, vocab, q_maxima)
    if not (np.isfinite(p_top) and np.isfinite(q_top)):
        return
    p_mass, q_mass, moment = 0.0, 0.0, 0.0
    for start in range(0, vocab, TILE):
        p_sums, q_sums, moments = simd.splat(0.0), simd.splat(0.0), simd.splat(0.0)
        for offset in range(start, min(start + TILE, vocab), LANES):
            a = simd.load_first(p, offset, vocab - offset, -np.inf) - p_top
            b = simd.load_first(q, offset, vocab - offset, -np.inf) - q_top
            weights = _weights(a)
            p_sums, q_sums = p_sums + weights, q_sums + _weights(b)
            moments = simd.fma(weights, simd.zero_below(a, LOWEST_Z, a - b), moments)
        p_mass, q_mass = p_mass + float(simd.total(p_sums)), q_mass + float(simd.total(q_sums))
        moment += float(simd.total(moments))
    out[KL] = max(moment / p_mass + np.log(q_mass / p_mass), 0.0)
    out[TOPS] = first_maximum(p, vocab, p_maxima, p_top)
    out[TOPS + 1] = first_maximum(q, vocab, q_maxima, q_top)
    out[LOG_MASSES], out[LOG_MASSES + 1] = p_top + np.log(p_mass), q_top + np.log(q_mass)


@kernel()
def _divergence(p_logits: Any, q_logits: Any, vocab: int, out: Any, crew: Any) -> None:
    maxima = np.empty((team_size(crew), 2, -(-vocab // TILE)), np.float32)
    run_tasks(crew, len(out), _row, ((p_logits, q_logits), vocab, out, maxima))


def divergence(p_logits: torch.Tensor, q_logits: torch.Tensor, vocab: int) -> torch.Tensor:
    """See `reference.divergence`."""
    check_width(p_logits, vocab)
    check_width(q_logits, vocab)
    out = np.full((len(p_logits), WIDTH), np.nan, np.float32)
    _divergence(floats(p_logits.float()), floats(q_logits.float()), vocab, out, team())
    return torch.from_numpy(out)
