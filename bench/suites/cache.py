"""Attention over a cache of each `kv_dtype`, with the step's writes, beside a 16-bit one."""

from collections.abc import Callable, Iterator

import torch
from omegaconf import DictConfig

from bench.kernel_timer import KernelTimer
from bench.measure import Measurement
from ecusum_fast.engine.models.hardware import DTYPES
from ecusum_fast.engine.paging.pages import pages_for
from ecusum_fast.kernels.attention.paging import PAGE, PagedBatch, page_bytes, tile_tokens


def _step(s: DictConfig, kind: str, batch: int, new: int, timer: KernelTimer) -> Callable:
    """`new` tokens of each sequence. With a cache for each layer, all come from memory."""
    device, dtype = timer.device, DTYPES[s.dtype]
    kernels = timer.setup(
        "attention", dtype, kind, heads=s.heads, kv_heads=s.kv_heads, head_dim=s.head_dim
    ).kernels
    each, width = pages_for(s.context), (s.heads + 2 * s.kv_heads) * s.head_dim
    pages = torch.randperm(batch * each, dtype=torch.int32, device=device)
    by_sequence, shared = pages.view(batch, each), s.shared // PAGE
    by_sequence[1:, :shared] = by_sequence[0, :shared]
    cells = (pages[:, None] * PAGE + torch.arange(PAGE).to(pages)).view(batch, -1)[:, : s.context]
    qkv = torch.randn(max(s.context, batch * new), width, device=device)
    qkv = qkv.to(kernels.activation_dtype(dtype))
    sizes = batch * each, s.kv_heads, s.head_dim, dtype, device, kind
    caches = [kernels.allocate_cache(*sizes) for _ in range(s.layers)]
    for cache in caches:
        for row in cells:
            kernels.rotary(qkv[: s.context], None, None, cache, row.contiguous())
    size, start = tile_tokens(s.heads // s.kv_heads), s.context - new
    tiles = [
        (row * new + t, min(size, new - t), start + t, row * each)
        for row in range(batch)
        for t in range(0, new, size)
    ]
    paging = PagedBatch(pages.new_tensor(tiles), pages, new == 1, memo={})
    last = cells[:, start:].flatten()

    def step() -> None:
        for cache in caches:
            query = kernels.rotary(qkv[: len(last)], None, None, cache, last.contiguous())
            kernels.attention(query, cache, paging, s.head_dim**-0.5)

    return step


def run(config: DictConfig) -> Iterator[Measurement]:
    s, timer = config.suite, KernelTimer(config.device)
    kinds = {s.dtype: "auto"} | {kind: kind for kind in s.kinds}
    size = {n: page_bytes(s.kv_heads, s.head_dim, DTYPES[s.dtype], k) for n, k in kinds.items()}
    for batch, new in s.steps:
        steps = {name: _step(s, kind, batch, new, timer) for name, kind in kinds.items()}
        pages = batch * pages_for(s.context) - (batch - 1) * (s.shared // PAGE)
        moved = {name: float(s.layers * pages * size[name]) for name in kinds}
        operations = 4 * s.layers * batch * new * s.context * s.heads * s.head_dim
        work = moved, operations, DTYPES[s.dtype]
        for result in timer.measure(f"{batch} x {new} at {s.context:,}", steps, s.repeats, *work):
            result.extra["capacity"] = round(size[s.dtype] / size[result.contender], 2)
            yield result
