"""A decode step of paged attention, beside PyTorch's on a dense cache, FlashInfer's and a read."""

import importlib.util
from collections.abc import Callable, Iterator

import torch
from omegaconf import DictConfig
from torch.nn.functional import scaled_dot_product_attention

from bench.kernel_timer import KernelTimer
from bench.measure import Measurement
from ecusum_fast.engine.models.hardware import DTYPES
from ecusum_fast.engine.paging.pages import pages_for
from ecusum_fast.kernels.attention.paging import PAGE, LayerCache, PagedBatch
from ecusum_fast.kernels.forms import Kernels


def _flashinfer(
    query: torch.Tensor, cache: LayerCache, pages: torch.Tensor, context: int
) -> Callable:
    """On the same pages, whose layout it calls HND. Its plan is made once, like the engine's."""
    from flashinfer import BatchDecodeWithPagedKVCacheWrapper

    (batch, heads, dim), each = query.shape, pages_for(context)
    workspace = torch.zeros(128 << 20, dtype=torch.uint8, device=query.device)
    wrapper = BatchDecodeWithPagedKVCacheWrapper(workspace, "HND", use_tensor_cores=True)
    starts = pages.new_tensor([row * each for row in range(batch + 1)])
    in_last_page = pages.new_full((batch,), (context - 1) % PAGE + 1)
    sizes = heads, cache.keys.shape[1], dim, PAGE
    wrapper.plan(starts, pages, in_last_page, *sizes, q_data_type=query.dtype)
    return lambda: wrapper.run(query, (cache.keys, cache.values))


def _contenders(
    s: DictConfig, context: int, kernels: Kernels, device: torch.device
) -> dict[str, Callable]:
    each, dtype = pages_for(context), DTYPES[s.dtype]
    cache = kernels.allocate_cache(s.batch * each, s.kv_heads, s.head_dim, dtype, device)
    cache.keys.normal_()
    cache.values.normal_()
    tiles = [(row, 1, context - 1, row * each) for row in range(s.batch)]
    pages = torch.randperm(s.batch * each).to(device, torch.int32)
    batch = PagedBatch(pages.new_tensor(tiles), pages, decoding=True, memo={})
    query = torch.randn(s.batch, s.heads, s.head_dim, device=device)
    query = query.to(kernels.activation_dtype(dtype))

    dense = torch.randn(2, s.batch, s.kv_heads, context, s.head_dim, dtype=dtype, device=device)
    # A group's heads stand in for query positions, so that PyTorch reads each key once too.
    grouped = query.to(dtype).unflatten(1, (s.kv_heads, -1))
    contenders: dict[str, Callable] = {
        "engine": lambda: kernels.attention(query, cache, batch, s.head_dim**-0.5),
        "read": dense.view(torch.float32).amax,
        "pytorch": lambda: scaled_dot_product_attention(grouped, dense[0], dense[1]),
    }
    if query.is_cuda and importlib.util.find_spec("flashinfer"):
        contenders["flashinfer"] = _flashinfer(query, cache, pages, context)
        results = (contenders[name]() for name in ("engine", "flashinfer"))
        torch.testing.assert_close(*results, atol=0.02, rtol=0.02)
    return contenders


def run(config: DictConfig) -> Iterator[Measurement]:
    s, timer, dtype = config.suite, KernelTimer(config.device), DTYPES[config.suite.dtype]
    kernels = timer.setup(
        "attention", dtype, heads=s.heads, kv_heads=s.kv_heads, head_dim=s.head_dim
    ).kernels
    for context in s.context:
        contenders = _contenders(s, context, kernels, timer.device)
        moved = 2 * s.batch * context * s.kv_heads * s.head_dim * dtype.itemsize
        yield from timer.measure(f"{s.batch} x {context:,} {s.dtype}", contenders, s.repeats, moved)
