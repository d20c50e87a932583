"""Scores of given tokens in Triton: one program for each row, on the sampler's own parts."""

import torch
import triton
import triton.language as tl

from ecusum_fast.kernels.decode_step import layout as step_layout
from ecusum_fast.kernels.decode_step.state import PLAIN, Cuts, check_width
from ecusum_fast.kernels.decode_step.triton_cut import raise_cut
from ecusum_fast.kernels.decode_step.triton_sampler import (
    INF,
    TILE,
    highest,
    list_live,
    load_tiles,
    scan,
    weigh,
)
from ecusum_fast.kernels.greedy.triton import load_logits
from ecusum_fast.kernels.score import layout
from ecusum_fast.kernels.support.triton_launch import launch, roomy

MOST_LISTED = tl.constexpr(layout.MOST_LISTED)
ENTROPY = tl.constexpr(layout.ENTROPY)
LOGPROB = tl.constexpr(layout.LOGPROB)
TOP_IDS = tl.constexpr(layout.TOP_IDS)
TOP_LOGPROBS = tl.constexpr(layout.TOP_LOGPROBS)
WIDTH = tl.constexpr(layout.WIDTH)
LOWEST_Z = tl.constexpr(step_layout.LOWEST_Z)
SPAN = tl.constexpr(16)


@triton.jit
def _sums(view: tl.tuple, scale: tl.tensor, floor: tl.tensor, TILES: tl.constexpr) -> tl.tuple:
    """The sums of e^z and of z e^z over the gaps that reach `floor`."""
    row, blocking, top, maxima_ptr, live_ptr = view
    count, _ = list_live(row, top, floor, maxima_ptr, live_ptr, TILES)
    mass, moment = tl.zeros([SPAN], tl.float32), tl.zeros([SPAN], tl.float32)
    for first in range(0, count, SPAN):
        places = first + tl.arange(0, SPAN)
        tiles = tl.load(live_ptr + places, mask=places < count, other=0)
        z, weights = weigh(load_tiles(row, tiles, places < count, blocking), top, scale, floor)
        mass += tl.sum(weights, axis=1)
        moment += tl.sum(weights * z, axis=1)
    return tl.sum(mass, axis=0), tl.sum(moment, axis=0)


@triton.jit
def _likeliest(
    row: tl.tuple, count: tl.tensor, maxima_ptr: tl.tensor, TILES: tl.constexpr
) -> tl.tuple:
    """32 ids and their logits, of which `count` are filled. Each costs a read of one tile."""
    every, ranks = tl.arange(0, TILES), tl.arange(0, 32)
    maxima = tl.load(maxima_ptr + every, mask=every < tl.cdiv(row[2], TILE), other=-INF)
    top_ids, top_logits = tl.full([32], -1, tl.int32), tl.full([32], -INF, tl.float32)
    token, best = tl.full([], -1, tl.int32), tl.full([], INF, tl.float32)
    for rank in range(0, count):
        following = tl.max(maxima, axis=0)
        tile = tl.min(tl.where(maxima == following, every, TILES), axis=0)
        ids = tile * TILE + tl.arange(0, TILE)
        x = load_logits(row[0], ids, row[1], row[2])
        x = tl.where((x < best) | ((x == best) & (ids > token)), x, -INF)
        token, best = tl.min(tl.where(x == following, ids, row[2]), axis=0), following
        maxima = tl.where(every == tile, tl.max(tl.where(ids == token, -INF, x), axis=0), maxima)
        top_ids = tl.where(ranks == rank, tl.where(best > -INF, token, -1), top_ids)
        top_logits = tl.where(ranks == rank, best, top_logits)
    return top_ids, top_logits


@triton.jit(do_not_specialize=["tokens_stride"])
def score_kernel(
    logits_ptr: tl.tensor,
    width: tl.tensor,
    vocab: tl.tensor,
    tokens_ptr: tl.tensor,
    tokens_stride: tl.tensor,
    listed_ptr: tl.tensor,
    out_ptr: tl.tensor,
    maxima_ptr: tl.tensor,
    live_ptr: tl.tensor,
    cuts_ptr: tl.tensor,
    TILES: tl.constexpr,
) -> None:
    """z = (logit - max) / T; ln p = z - ln sum e^z; H = ln sum e^z - sum z e^z / sum e^z.

    cuts: float32 [5], the fields of `Cuts` and its floor, or None for a plain softmax.
    """
    index = tl.program_id(0).to(tl.int64)
    count = tl.load(listed_ptr + index)
    if count < 0:
        return
    maxima, live = maxima_ptr + index * TILES, live_ptr + index * TILES
    zero, blocking = tl.zeros([], tl.float32), tl.zeros([], tl.int32) != 0
    history = (live, count, live, count * 0)  # With no penalty and no block, none of it is read.
    start, penalties = logits_ptr + index * width, (zero + 1, zero, zero)
    row = (start, width, vocab, live, zero, live, penalties, live, history)
    for first in range(0, tl.cdiv(vocab, TILE), SPAN):
        scan(row, first, blocking, maxima, SPAN)
    tl.debug_barrier()
    top = highest(row, maxima, TILES)

    entropy, logprob = zero + INF - INF, zero + INF - INF  # NaN, which a constexpr cannot hold
    top_ids, top_logprobs = tl.full([32], -1, tl.int32), tl.full([32], -INF, tl.float32)
    if (top > -INF) & (top < INF):
        view = (row, blocking, top, maxima, live)
        scale, cut, floor = zero + 1, zero - INF, zero + LOWEST_Z
        if cuts_ptr is not None:
            scale, cut, floor = tl.load(cuts_ptr), tl.load(cuts_ptr + 1), tl.load(cuts_ptr + 4)
            top_k, top_p = tl.load(cuts_ptr + 2).to(tl.int32), tl.load(cuts_ptr + 3)
            if (top_k > 0) | (top_p < 1):
                floor = raise_cut(view, scale, floor, top_k, top_p, TILES)
                cut = floor
        mass, moment = _sums(view, scale, floor, TILES)
        log_mass = tl.where(scale == 0, 0.0, tl.log(mass))
        entropy = tl.maximum(log_mass - moment / mass, 0.0)
        token = tl.load(tokens_ptr + index * tokens_stride).to(tl.int32)
        known = (token >= 0) & (token < vocab)
        gap = tl.load(start + token, mask=known, other=0.0).to(tl.float32) - top
        logprob = tl.where(known & (gap >= cut), gap * scale - log_mass, -INF)
        top_ids, top_logits = _likeliest(row, tl.minimum(count, MOST_LISTED), maxima, TILES)
        top_logprobs = tl.where(
            top_logits - top >= cut, (top_logits - top) * scale - log_mass, -INF
        )
    out, ranks = out_ptr + index * WIDTH, tl.arange(0, 32)
    tl.store(out + ENTROPY, entropy)
    tl.store(out + LOGPROB, logprob)
    tl.store(out + TOP_IDS + ranks, top_ids.to(tl.float32), mask=ranks < MOST_LISTED)
    tl.store(out + TOP_LOGPROBS + ranks, top_logprobs, mask=ranks < MOST_LISTED)


def score(
    logits: torch.Tensor,
    vocab: int,
    tokens: torch.Tensor,
    listed: torch.Tensor,
    out: torch.Tensor,
    cuts: Cuts = PLAIN,
) -> None:
    """See `reference.score`. A CUDA graph can hold it if the cuts are plain."""
    check_width(logits, vocab)
    rows = len(logits)
    tiles = triton.next_power_of_2(max(triton.cdiv(vocab, step_layout.TILE), 32))
    scratch = out.new_empty((rows, tiles)), listed.new_empty((rows, tiles))
    rules = None if cuts == PLAIN else out.new_tensor([*cuts, cuts.floor])
    given = logits.contiguous(), logits.shape[1], vocab, tokens, tokens.stride(0), listed, out
    # Pipelining would move loads across the barriers that order the scratch.
    options = {"num_warps": 8, "num_stages": 1} | roomy()
    launch(score_kernel, (rows,), *given, *scratch, rules, TILES=tiles, **options)
