"""A decode step of paged attention, beside PyTorch's on a dense cache and one read of it."""

from collections.abc import Callable, Iterator

import torch
from omegaconf import DictConfig
from torch.nn.functional import scaled_dot_product_attention

from bench.measure import Measurement, interleave
from ecusum_fast.kernels.attention.paging import PagedBatch
from ecusum_fast.kernels.forms import load_kernels
from ecusum_fast.models.hardware import DTYPES, choose_backend
from ecusum_fast.scheduling.pages import pages_for


def _contenders(s: DictConfig, context: int, device: torch.device) -> dict[str, Callable]:
    kernels, dtype = load_kernels(choose_backend("auto", device)), DTYPES[s.dtype]
    each = pages_for(context)
    cache = kernels.allocate_cache(s.batch * each, s.kv_heads, s.head_dim, dtype, device)
    cache.keys.normal_()
    cache.values.normal_()
    tiles = [(row, 1, context - 1, row * each) for row in range(s.batch)]
    pages = torch.randperm(s.batch * each, dtype=torch.int32, device=device)
    batch = PagedBatch(pages.new_tensor(tiles), pages, decoding=True)
    query = torch.randn(s.batch, s.heads, s.head_dim, device=device)
    query = query.to(kernels.activation_dtype(dtype))

    dense = torch.randn(2, s.batch, s.kv_heads, context, s.head_dim, dtype=dtype, device=device)
    # A group's heads stand in for query positions, so that PyTorch reads each key once too.
    grouped = query.to(dtype).unflatten(1, (s.kv_heads, -1))
    return {
        "engine": lambda: kernels.attention(query, cache, batch, s.head_dim**-0.5),
        "read": dense.view(torch.float32).amax,
        "pytorch": lambda: scaled_dot_product_attention(grouped, dense[0], dense[1]),
    }


def run(config: DictConfig) -> Iterator[Measurement]:
    s = config.suite
    for context in s.context:
        contenders = _contenders(s, context, torch.device(config.device))
        yield from interleave(f"{s.batch} x {context:,} {s.dtype}", contenders, s.repeats)
