"""CUDA graphs of decode steps, one for each bucket of batch sizes."""

from collections.abc import Callable

import torch

Replay = Callable[[], None]
Capture = Callable[[Callable[[], None]], Replay]
"""Takes a function that touches only static buffers, and returns what repeats its device work."""


def bucket_sizes(max_batch: int) -> list[int]:
    """1, 2, 4, 8, 16, 24, 32, 48, 64, 96, ...: past 16, at most a third of a bucket is padding."""
    sizes = {2**power for power in range(max_batch.bit_length())}
    sizes |= {size * 3 // 2 for size in sizes if size >= 16}
    return sorted({size for size in sizes if size < max_batch} | {max_batch})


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
