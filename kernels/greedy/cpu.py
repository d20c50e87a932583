"""A probe's rows in Numba. Each row is a task."""

from typing import Any

import numpy as np
import torch

from ecusum_fast.kernels.decode_step.cpu_sampler import scan, weigh
from ecusum_fast.kernels.decode_step.layout import FAILED, LOGPROB, LOWEST_Z, PROBED, TILE
from ecusum_fast.kernels.decode_step.state import check_width
from ecusum_fast.kernels.support import simd
from ecusum_fast.kernels.support.host import as_array, team
from ecusum_fast.kernels.support.jit import helper, kernel
from ecusum_fast.kernels.support.tasks import run_tasks, team_size
from ecusum_fast.kernels.support.vector_ir import LANES


@helper
def first_maximum(logits: Any, vocab: int, maxima: Any, top: Any) -> int:
    start, values = maxima.argmax() * TILE, simd.stack(TILE)
    for offset in range(0, min(TILE, vocab - start), LANES):
        count = vocab - start - offset
        simd.store(values, offset, simd.load_first(logits, start + offset, count, -np.inf))
    offset = 0
    while values[offset] < top:
        offset += 1
    return start + offset


@helper
def _row(arguments: Any, task: int, thread: int) -> None:
    batch, vocab, rows, record, scratch = arguments
    logits, out = simd.at(batch, rows[task] * batch.shape[1]), record[rows[task]]
    maxima, weights = scratch[thread], simd.stack(TILE)
    top = scan(logits, vocab, maxima)
    out[0], out[LOGPROB] = FAILED, 0
    if not np.isfinite(top):
        return
    token, others = first_maximum(logits, vocab, maxima, top), 0.0
    for start in range(0, vocab, TILE):
        mass, _ = weigh(logits, start, vocab, (top, np.float32(1), np.float32(LOWEST_Z)), weights)
        if start <= token < start + TILE:
            for offset in range(min(TILE, vocab - start)):
                others += weights[offset] * (start + offset != token)
        else:
            others += mass
    out[0], out[LOGPROB] = token, -np.log1p(others)


@kernel()
def _greedy(logits: Any, vocab: int, slots: Any, record: Any, crew: Any) -> None:
    rows = np.flatnonzero(slots == PROBED)
    if len(rows):
        maxima = np.empty((team_size(crew), -(-vocab // TILE)), np.float32)
        run_tasks(crew, len(rows), _row, (logits, vocab, rows, record, maxima))


def greedy(logits: torch.Tensor, slots: torch.Tensor, vocab: int, record: torch.Tensor) -> None:
    """See `reference.greedy`."""
    check_width(logits, vocab)
    _greedy(as_array(logits.contiguous()), vocab, slots.numpy(), record.numpy(), team())
