"""CUDA graphs: of decode steps by their rows, and of mixed and drafted steps by their tokens."""

from collections.abc import Callable
from contextlib import suppress
from typing import ClassVar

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
    """Return layouts in ascending size, up to a full batch beside 512 prompt tokens.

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
    """Return layouts in ascending size. Any step of that many tokens fits, and all may draw."""
    layouts = []
    for tokens in bucket_sizes(capacity.max_rows)[1:] if capacity.draft_rows else ():
        singles, ragged = min(tokens, capacity.max_batch), min(tokens // 2, capacity.max_batch)
        tiles = singles + ragged + tokens // tile_tokens
        layouts.append(StepLayout(tokens, tiles, tokens, singles))
    return layouts


class _Recorder:
    """It captures graphs that share one pool of memory, and survives a capture that fails."""

    # PyTorch's allocators may keep pointers to a graph whose capture did not end.
    _abandoned: ClassVar[list[torch.cuda.CUDAGraph]] = []
    _first: torch.cuda.CUDAGraph | None

    def __init__(self) -> None:
        self._start_afresh()

    def __call__(self, function: Callable[[], None]) -> Replay:
        # One eager run on the capturing stream compiles the kernels and sets cuBLAS up.
        self._stream.wait_stream(torch.cuda.current_stream())
        with torch.cuda.stream(self._stream):
            function()
        torch.cuda.synchronize()
        torch.cuda.empty_cache()  # During a capture, the allocator cannot give memory back.
        graph = torch.cuda.CUDAGraph()
        try:
            self._record(graph, function)
        except BaseException:
            self._recover(graph)
            raise
        # PyTorch refuses a pool whose graphs have all been dropped, so the first one is kept.
        self._first = self._first or graph
        return graph.replay

    def _start_afresh(self) -> None:
        self._pool, self._stream = torch.cuda.graph_pool_handle(), torch.cuda.Stream()
        self._first = None

    def _record(self, graph: torch.cuda.CUDAGraph, function: Callable[[], object]) -> None:
        """cuBLAS is made to take its workspace from the graphs' pool, which outlives them all.

        Its usual workspace belongs to the stream, and PyTorch 2.13 frees that with any one graph.
        """
        torch._C._cuda_clearCublasWorkspaces()
        try:
            with torch.cuda.stream(self._stream):
                # Thread-local, so that a caller's other threads may go on using the GPU.
                graph.capture_begin(self._pool, capture_error_mode="thread_local")
                try:
                    function()
                except BaseException:
                    with suppress(RuntimeError):  # Its error would hide the cause.
                        graph.capture_end()
                    raise
                graph.capture_end()
        finally:
            torch._C._cuda_clearCublasWorkspaces()

    def _recover(self, graph: torch.cuda.CUDAGraph) -> None:
        """A capture that did not end leaves the allocator and the random generator capturing."""
        self._abandoned.append(graph)
        with suppress(RuntimeError):  # It did end.
            torch._C._cuda_endAllocateToPool(torch.cuda.current_device(), self._pool)
        self._start_afresh()
        with suppress(RuntimeError):  # The device itself is lost, and the first error says why.
            self._first, counter = torch.cuda.CUDAGraph(), torch.zeros(1, device="cuda")
            self._record(self._first, counter.neg_)  # A whole capture releases the generator.


def cuda_capture() -> Capture:
    """Graphs from one call share their memory, so capture the largest bucket first."""
    return _Recorder()
