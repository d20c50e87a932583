"""Seeded calls of the kernels at a working size, each with the least work that it must do."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch

from ecusum_fast.engine.checks.setup import KernelSetup
from ecusum_fast.engine.paging.pages import pages_for
from ecusum_fast.kernels.attention.paging import PAGE, PagedBatch, page_bytes, tile_tokens
from ecusum_fast.kernels.decode_step.layout import RECORD_WIDTH
from ecusum_fast.kernels.decode_step.state import DecodeState, RowSettings

HISTORY = 128  # tokens before a timed decode step, so that the monitor's windows are full
_PERIOD = 1_000_003  # A prime, so that no two rows of a large tensor are alike.


class Workload(NamedTuple):
    """`call` passes its keywords on to the kernel."""

    call: Callable[..., Any]
    moved_bytes: float  # each input read once, and each output written once
    operations: float = 0  # multiplications and additions of matrix products


class Limits(NamedTuple):
    """What a device reached in a large copy, reading and writing, and in a large product."""

    bytes_per_second: float
    operations_per_second: float

    def least_seconds(self, moved_bytes: float, operations: float = 0) -> float:
        return max(moved_bytes / self.bytes_per_second, operations / self.operations_per_second)


def noise(s: KernelSetup, *shape: int) -> torch.Tensor:
    """Return normal values that repeat on the device: far quicker than `KernelSetup.random`."""
    count = math.prod(shape)
    return s.random(min(count, _PERIOD)).repeat(-(-count // _PERIOD))[:count].view(shape)


def measure_limits(s: KernelSetup, seconds: Callable[[Callable[[], object]], float]) -> Limits:
    """Time a copy far larger than any cache, and a square product in the setup's type."""
    size, side = (1 << 29, 8192) if s.device.type == "cuda" else (1 << 26, 1024)
    if s.shape.hidden < 256:  # A toy model's figures are not worth that much time.
        size, side = 1 << 20, 128
    source = noise(s, size)
    # In a graph, `copy_` becomes a memory copy, which stays well under what kernels reach.
    copying = seconds(partial(torch.neg, source, out=torch.empty_like(source)))
    x = noise(s, side, side)
    product = s.kernels.prepare_linear(x.to(s.dtype), None)
    return Limits(2 * source.nbytes / copying, 2 * side**3 / seconds(partial(product, x)))


def peaked_logits(s: KernelSetup, rows: int) -> torch.Tensor:
    """Eight tokens of each row stand out of the noise, as after a trained model."""
    places = torch.randint(s.vocab, (rows, 8), generator=torch.Generator().manual_seed(rows))
    logits = noise(s, rows, s.shape.logits) * 2
    return logits.scatter_(1, places.to(s.device), 18 + s.random(rows, 8))


def decode_step(s: KernelSetup, logits: torch.Tensor, sampler: RowSettings) -> Workload:
    """Return a call that draws one token for each row of the logits, with the monitor on."""
    rows = len(logits)
    state = DecodeState(rows, s.vocab, s.device)
    for slot in range(rows):
        state.load(slot, replace(sampler, key=slot), range(HISTORY), [1.0] * HISTORY)
    record = torch.zeros(rows, RECORD_WIDTH, dtype=torch.float32, device=s.device)
    call = partial(s.kernels.decode_step, logits, s.ints(list(range(rows))), state, record)
    return Workload(call, logits.nbytes)


def attention(
    s: KernelSetup, sequences: int, context: int, new: int = 1, samples: int = 1
) -> Workload:
    """Return a call of one layer's attention for `new` tokens each, on shuffled pages.

    Each run of `samples` sequences shares the first seven eighths of its pages. The plan of the
    pieces is made in the first call and then kept, as a step's layers share it.
    """
    heads, kv_heads, dim = s.shape.heads, s.shape.kv_heads, s.shape.head_dim
    each, order = pages_for(context), torch.Generator().manual_seed(0)
    lists = torch.randperm(sequences * each, generator=order).int().view(sequences, each)
    shared = each * 7 // 8
    lists[:, :shared] = lists[torch.arange(sequences) // samples * samples, :shared]
    pages = lists.flatten().to(s.device)
    cache = s.kernels.allocate_cache(len(pages), kv_heads, dim, s.dtype, s.device, s.kv_dtype)
    qkv = noise(s, each * PAGE, (heads + 2 * kv_heads) * dim)
    for own in pages.view(sequences, each):
        cells = own[:, None] * PAGE + torch.arange(PAGE, dtype=torch.int32, device=s.device)
        s.kernels.rotary(qkv, None, None, cache, cells.flatten())
    size = tile_tokens(heads // kv_heads)
    tiles = [
        [row * new + first, min(size, new - first), context - new + first, row * each]
        for row in range(sequences)
        for first in range(0, new, size)
    ]
    batch = PagedBatch(s.ints(tiles), pages, decoding=new == 1, memo={})
    query = noise(s, sequences * new, heads, dim)
    cached = len(lists.unique()) * page_bytes(kv_heads, dim, s.dtype, s.kv_dtype)
    return Workload(
        partial(s.kernels.attention, query, cache, batch, dim**-0.5),
        cached + 2 * query.nbytes,
        4 * query.numel() * (context - (new - 1) / 2),
    )
