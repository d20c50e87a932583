"""A probe's rows in Triton: one program for each, and any other row's returns at once."""

import torch
import triton
import triton.language as tl

from ecusum_fast.kernels.decode_step import layout
from ecusum_fast.kernels.decode_step.state import check_width
from ecusum_fast.kernels.decode_step.triton_sampler import INF
from ecusum_fast.kernels.support.triton_launch import launch

PROBED = tl.constexpr(layout.PROBED)
FAILED = tl.constexpr(layout.FAILED)
LOGPROB = tl.constexpr(layout.LOGPROB)
RECORD_WIDTH = tl.constexpr(layout.RECORD_WIDTH)


@triton.jit
def load_logits(
    row_ptr: tl.tensor, ids: tl.tensor, width: tl.tensor, vocab: tl.tensor
) -> tl.tensor:
    """Float32 logits, with NaN as +inf. The mask of the padded width keeps the load vectorised."""
    x = tl.load(row_ptr + ids, mask=ids < width, other=0.0).to(tl.float32)
    return tl.where(ids < vocab, tl.where(x != x, INF, x), -INF)


@triton.jit
def first_maximum(
    row_ptr: tl.tensor, width: tl.tensor, vocab: tl.tensor, BLOCK: tl.constexpr
) -> tl.tuple:
    """The lowest id among a row's maxima, and its logit."""
    best, places = tl.full([BLOCK], -INF, tl.float32), tl.zeros([BLOCK], tl.int32)
    for first in range(0, vocab, BLOCK):
        ids = first + tl.arange(0, BLOCK)
        x = load_logits(row_ptr, ids, width, vocab)
        places = tl.where(x > best, ids, places)
        best = tl.maximum(best, x)
    top = tl.max(best, axis=0)
    return tl.min(tl.where(best == top, places, vocab), axis=0), top


@triton.jit
def greedy_kernel(
    logits_ptr: tl.tensor,
    width: tl.tensor,
    vocab: tl.tensor,
    slots_ptr: tl.tensor,
    record_ptr: tl.tensor,
    BLOCK: tl.constexpr,
) -> None:
    """w = argmax x; ln p(w) = -ln(1 + s), where s sums e^(x - x_w) over the other tokens."""
    row = tl.program_id(0).to(tl.int64)
    if tl.load(slots_ptr + row) != PROBED:
        return
    row_ptr, lanes = logits_ptr + row * width, tl.arange(0, BLOCK)
    token, top = first_maximum(row_ptr, width, vocab, BLOCK)
    sums = tl.zeros([BLOCK], tl.float32)
    for first in range(0, vocab, BLOCK):
        x = load_logits(row_ptr, first + lanes, width, vocab)
        sums += tl.where(first + lanes == token, 0.0, tl.exp(x - top))
    others = tl.sum(sums, axis=0)
    # Triton has no log1p. Below 0.02 four terms of its series are exact in float32.
    series = others * (1.0 - others * (0.5 - others * (1.0 / 3.0 - others * 0.25)))
    logprob = -tl.where(others < 0.02, series, tl.log(1.0 + others))
    sound, out = (top > -INF) & (top < INF), record_ptr + row * RECORD_WIDTH
    tl.store(out, tl.where(sound, token, FAILED).to(tl.float32))
    tl.store(out + LOGPROB, tl.where(sound, logprob, 0.0))


def greedy(logits: torch.Tensor, slots: torch.Tensor, vocab: int, record: torch.Tensor) -> None:
    """See `reference.greedy`."""
    check_width(logits, vocab)
    arguments = logits.contiguous(), logits.shape[1], vocab, slots, record
    launch(greedy_kernel, (len(logits),), *arguments, BLOCK=4096, num_warps=8)
