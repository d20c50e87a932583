"""The device side of a step: one copy in, the forward pass, the decode step, one copy out."""

from contextlib import AbstractContextManager, nullcontext
from functools import partial

import torch

from ecusum_fast.engine.capacity import Capacity
from ecusum_fast.engine.graphs import Capture, Replay, bucket_sizes
from ecusum_fast.engine.packing import StepLayout, pack
from ecusum_fast.engine.pages import pages_for
from ecusum_fast.engine.scheduler import Chunk
from ecusum_fast.engine.sequence import WIDTH, Sequence
from ecusum_fast.kernels.attention.paging import tile_tokens
from ecusum_fast.kernels.decode_step.layout import RECORD_WIDTH
from ecusum_fast.kernels.decode_step.state import DecodeState
from ecusum_fast.models.network import Network


def on_device(device: torch.device) -> AbstractContextManager:
    """Triton and graphs launch on the current GPU, whichever one holds the tensors."""
    return torch.cuda.device(device) if device.type == "cuda" else nullcontext()


class Runner:
    """Owns the buffers. None is ever replaced while a graph that holds its address lives."""

    def __init__(self, network: Network, vocab: int, capacity: Capacity) -> None:
        self.network, self.capacity = network, capacity
        shape, device, rows = network.shape, network.device, capacity.max_batch
        allocate = partial(network.kernels.allocate_cache, capacity.pages, shape.kv_heads)
        self.caches = [allocate(shape.head_dim, network.dtype, device) for _ in network.layers]
        self.state = DecodeState(rows, vocab, device)
        self.record = torch.zeros(rows, RECORD_WIDTH, dtype=torch.float32, device=device)
        longest = min(capacity.pages, pages_for(shape.max_positions))
        size = 9 * (rows + capacity.prefill_tokens) + 32 + rows * longest
        self.inputs = torch.empty(size, dtype=torch.int32, device=device)
        self.tile_tokens = tile_tokens(shape.heads // shape.kv_heads)
        self.graphs: dict[int, Replay] = {}  # by bucket, ascending

    def compute(self, layout: StepLayout) -> torch.Tensor:
        """What a graph captures: no copy, no synchronisation, and shapes from `layout` alone."""
        tokens, slots = layout.view(self.inputs)
        logits = self.network.forward(tokens, self.caches)
        if layout.rows:
            self.network.kernels.decode_step(logits, slots, self.state, self.record[: layout.rows])
        return logits

    def stage(self, chunks: list[Chunk], pad_to: int = 0) -> StepLayout:
        """Send the step's inputs, and the state of each sequence that is new or was changed."""
        for sequence, _, draws in chunks:
            if sequence.stale and draws:
                self._load(sequence)
        packed, layout = pack(chunks, self.tile_tokens, pad_to)
        self.inputs[: len(packed)].copy_(packed, non_blocking=True)
        return layout

    def bucket_for(self, chunks: list[Chunk]) -> int:
        """The size of the graph that can run the step, or 0."""
        if self.graphs and all(size == 1 and draws for _, size, draws in chunks):
            return next(size for size in self.graphs if size >= len(chunks))
        return 0

    def run(self, chunks: list[Chunk]) -> list[list[float]]:
        """The record of each chunk that draws. Reading it is the step's one synchronisation."""
        bucket = self.bucket_for(chunks)
        layout = self.stage(chunks, bucket)
        if bucket:
            self.graphs[bucket]()
        else:
            self.compute(layout)
        return self.record[: len(chunks) if bucket else layout.rows].tolist()

    def capture(self, capture: Capture) -> None:
        """Capture every bucket on padding rows alone, which touch no page and no slot."""
        graphs = {}
        for bucket in reversed(bucket_sizes(self.capacity.max_batch)):
            graphs[bucket] = capture(partial(self._compute_only, self.stage([], bucket)))
        self.graphs = dict(sorted(graphs.items()))

    def widen(self, window: int) -> None:
        """Make room for a longer window. The graphs hold the old state, so they go too."""
        self.graphs = {}
        rows, device = self.capacity.max_batch, self.network.device
        self.state = DecodeState(rows, self.state.vocab, device, window)

    def _compute_only(self, layout: StepLayout) -> None:
        self.compute(layout)

    def _load(self, sequence: Sequence) -> None:
        self.state.load(
            sequence.slot,
            sequence.settings,
            sequence.generated,
            sequence.scores[::WIDTH],
            draws=sequence.draws,
            cusum=sequence.cusum,
            log_e=sequence.latest("log_e"),
        )
        sequence.stale = False
