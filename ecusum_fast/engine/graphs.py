"""CUDA graphs: of decode steps by their rows, and of mixed and drafted steps by their tokens."""

from collections.abc import Callable

import torch

from ecusum_fast.engine.capacity import Capacity
from ecusum_fast.engine.packing import StepLayout

Replay = Callable[[], None]
Capture = Callable[[Callable[[], None]], Replay]
"""Takes a function that touches only static buffers, and returns what repeats its device work."""


def bucket_sizes(max_batch: int) -> list[int]:
    """1, 2, 4, 8, 16, 24, 32, 48, 64, 96, ...: past 16, at most a third of a bucket is padding."""
    sizes = {2**power for power in range(max_batch.bit_length())}
    sizes |= {size * 3 // 2 for size in sizes if size >= 16}
    return sorted({size for size in sizes if size < max_batch} | {max_batch})


def mixed_layouts(capacity: Capacity, tile_tokens: int) -> list[StepLayout]:
    """Ascending, up to a full batch beside 512 prompt tokens.

    Past that, a step's launches matter little beside its products, and padding would cost more.
    """
    most = capacity.max_batch + min(capacity.prefill_tokens, 512)
    layouts = []
    for tokens in (*(size for size in (16, 32, *range(64, most, 64)) if size < most), most):
        rows = min(tokens, capacity.max_batch)
        ragged = min(tokens // 2, 16)  # Each longer chunk may end in a tile that is not full.
        layouts.append(StepLayout(tokens, rows + tokens // tile_tokens + ragged, rows, rows))
    return layouts


def draft_layouts(capacity: Capacity, tile_tokens: int) -> list[StepLayout]:
    """Ascending. Every token may draw, and any step of that many tokens fits."""
    layouts = []
    for tokens in bucket_sizes(capacity.max_rows)[1:] if capacity.draft_rows else ():
        singles, ragged = min(tokens, capacity.max_batch), min(tokens // 2, capacity.max_batch)
        tiles = singles + ragged + tokens // tile_tokens
        layouts.append(StepLayout(tokens, tiles, tokens, singles))
    return layouts


def cuda_capture() -> Capture:
    """Graphs from one call share their memory, so capture the largest bucket first."""
    pool = torch.cuda.graph_pool_handle()
    stream = torch.cuda.Stream()

    def capture(function: Callable[[], None]) -> Replay:
        # One eager run on the capturing stream compiles the kernels and sets cuBLAS up.
        stream.wait_stream(torch.cuda.current_stream())
        with torch.cuda.stream(stream):
            function()
        torch.cuda.current_stream().wait_stream(stream)
        graph = torch.cuda.CUDAGraph()
        # Thread-local, so that a caller's other threads may go on using the GPU.
        with torch.cuda.graph(graph, pool=pool, stream=stream, capture_error_mode="thread_local"):
            function()
        return graph.replay

    return capture
