"""Scores of given tokens in Numba. Each row is a task."""

from typing import Any

import numpy as np
import torch

from ecusum_fast.kernels.decode_step.cpu_cut import raise_cut
from ecusum_fast.kernels.decode_step.cpu_sampler import scan, weigh
from ecusum_fast.kernels.decode_step.layout import TILE
from ecusum_fast.kernels.decode_step.state import PLAIN, Cuts, check_width
from ecusum_fast.kernels.score.layout import ENTROPY, LOGPROB, MOST_LISTED, TOP_IDS, TOP_LOGPROBS
from ecusum_fast.kernels.support import simd
from ecusum_fast.kernels.support.host import as_array, team
from ecusum_fast.kernels.support.jit import helper, kernel
from ecusum_fast.kernels.support.rows import copy
from ecusum_fast.kernels.support.tasks import run_tasks, team_size
from ecusum_fast.kernels.support.vector_ir import LANES


@helper
def _take_likeliest(logits: Any, vocab: int, maxima: Any, last: Any) -> Any:
    """The token and the logit that rank after the pair `last`. Its tile's maximum is lowered."""
    tile, values = maxima.argmax(), simd.stack(TILE)
    start, best, token = tile * TILE, maxima[tile], -1
    copy(simd.at(logits, start), min(TILE, vocab - start), values, 1)
    maxima[tile] = -np.inf
    for offset in range(min(TILE, vocab - start) if best > -np.inf else 0):
        value = values[offset]
        if value < last[1] or (value == last[1] and start + offset > last[0]):
            if value == best and token < 0:
                token = start + offset
            else:
                maxima[tile] = max(maxima[tile], value)
    return token, best


@helper
def _row(arguments: Any, row: int, thread: int) -> None:
    batch, vocab, tokens, listed, table, (scale, cut, floor, top_k, top_p), scratch = arguments
    if listed[row] < 0:
        return
    logits, out, token = simd.at(batch, row * batch.shape[1]), table[row], tokens[row]
    maxima, band, weights = scratch[0][thread], simd.at(scratch[1][thread], 0), simd.stack(TILE)
    out[ENTROPY], out[LOGPROB] = np.nan, np.nan
    for rank in range(MOST_LISTED):
        out[TOP_IDS + rank], out[TOP_LOGPROBS + rank] = -1, -np.inf
    top = scan(logits, vocab, maxima)
    if not np.isfinite(top):
        return
    if top_k or top_p < 1:
        cut = floor = raise_cut((logits, vocab, maxima, top), band, scale, floor, top_k, top_p)
    mass, moment = 0.0, 0.0
    for tile in range(len(maxima) if scale else 0):
        if maxima[tile] - top >= floor:
            sums = weigh(logits, tile * TILE, vocab, (top, scale, floor), weights)
            mass, moment = mass + float(sums[0]), moment + float(sums[1])
    log_mass = np.log(mass) if scale else 0.0
    out[ENTROPY], out[LOGPROB] = log_mass - moment / mass if scale else 0.0, -np.inf
    if 0 <= token < vocab:
        gap = simd.largest(simd.load_first(logits, token, 1, -np.inf)) - top
        out[LOGPROB] = gap * scale - log_mass if gap >= cut else -np.inf
    last = -1, np.float32(np.inf)
    for rank in range(min(listed[row], MOST_LISTED)):
        last = _take_likeliest(logits, vocab, maxima, last)
        gap, out[TOP_IDS + rank] = last[1] - top, last[0]
        out[TOP_LOGPROBS + rank] = gap * scale - log_mass if gap >= cut else -np.inf


@kernel()
def _score(
    logits: Any, vocab: int, tokens: Any, listed: Any, out: Any, cuts: Any, crew: Any
) -> None:
    maxima = np.empty((team_size(crew), -(-vocab // TILE)), np.float32)
    bands = np.empty((team_size(crew), vocab + TILE + LANES), np.float32)
    run_tasks(crew, len(out), _row, (logits, vocab, tokens, listed, out, cuts, (maxima, bands)))


def score(
    logits: torch.Tensor,
    vocab: int,
    tokens: torch.Tensor,
    listed: torch.Tensor,
    out: torch.Tensor,
    cuts: Cuts = PLAIN,
) -> None:
    """See `reference.score`."""
    check_width(logits, vocab)
    bounds = map(np.float32, (cuts.scale, cuts.cut, cuts.floor))
    rules = *bounds, cuts.top_k, np.float32(cuts.top_p)
    given = tokens.numpy().astype(np.int64), listed.numpy()
    _score(as_array(logits.contiguous()), vocab, *given, out.numpy(), rules, team())
