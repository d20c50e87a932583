"""KL divergence in Triton: one program for each row."""

import torch
import triton
import triton.language as tl

from ecusum_fast.kernels.decode_step.state import check_width
from ecusum_fast.kernels.decode_step.triton_sampler import INF
from ecusum_fast.kernels.divergence import layout
from ecusum_fast.kernels.greedy.triton import first_maximum, load_logits
from ecusum_fast.kernels.support.triton_launch import launch

KL = tl.constexpr(layout.KL)
TOPS = tl.constexpr(layout.TOPS)
LOG_MASSES = tl.constexpr(layout.LOG_MASSES)
WIDTH = tl.constexpr(layout.WIDTH)


@triton.jit
def divergence_kernel(
    p_ptr: tl.tensor,
    p_width: tl.tensor,
    q_ptr: tl.tensor,
    q_width: tl.tensor,
    vocab: tl.tensor,
    out_ptr: tl.tensor,
    BLOCK: tl.constexpr,
) -> None:
    """KL = sum e^a (a - b) / sum e^a + ln sum e^b - ln sum e^a, for a and b less their maxima."""
    row = tl.program_id(0).to(tl.int64)
    p, q = p_ptr + row * p_width, q_ptr + row * q_width
    p_token, p_top = first_maximum(p, p_width, vocab, BLOCK)
    q_token, q_top = first_maximum(q, q_width, vocab, BLOCK)
    if (tl.abs(p_top) == INF) | (tl.abs(q_top) == INF):
        return
    p_sums, q_sums = tl.zeros([BLOCK], tl.float32), tl.zeros([BLOCK], tl.float32)
    moments = tl.zeros([BLOCK], tl.float32)
    for first in range(0, vocab, BLOCK):
        ids = first + tl.arange(0, BLOCK)
        a = load_logits(p, ids, p_width, vocab) - p_top
        b = load_logits(q, ids, q_width, vocab) - q_top
        p_weights, q_weights = tl.exp(a), tl.exp(b)
        p_sums, q_sums = p_sums + p_weights, q_sums + q_weights
        moments += p_weights * tl.where(p_weights > 0, a - b, 0.0)
    p_mass, q_mass = tl.sum(p_sums, axis=0), tl.sum(q_sums, axis=0)
    ratio = tl.where(q_mass == p_mass, 1.0, q_mass / p_mass)  # A device's quotient is approximate.
    kl = tl.sum(moments, axis=0) / p_mass + tl.log(ratio)
    out = out_ptr + row * WIDTH
    tl.store(out + KL, tl.maximum(kl, 0.0))
    tl.store(out + TOPS, p_token.to(tl.float32))
    tl.store(out + TOPS + 1, q_token.to(tl.float32))
    tl.store(out + LOG_MASSES, p_top + tl.log(p_mass))
    tl.store(out + LOG_MASSES + 1, q_top + tl.log(q_mass))


def divergence(p_logits: torch.Tensor, q_logits: torch.Tensor, vocab: int) -> torch.Tensor:
    """See `reference.divergence`."""
    check_width(p_logits, vocab)
    check_width(q_logits, vocab)
    out = p_logits.new_full((len(p_logits), layout.WIDTH), torch.nan, dtype=torch.float32)
    given = p_logits.contiguous(), p_logits.shape[1], q_logits.contiguous(), q_logits.shape[1]
    launch(divergence_kernel, (len(out),), *given, vocab, out, BLOCK=2048, num_warps=8)
    return out
