"""The device side of a step: one copy in, the forward pass, the decode step, one copy out."""

from contextlib import AbstractContextManager, nullcontext
from functools import partial

import torch

from ecusum_fast.engine.capacity import Capacity
from ecusum_fast.engine.graphs import Capture, Replay, bucket_sizes, mixed_layouts
from ecusum_fast.engine.packing import StepLayout, pack
from ecusum_fast.engine.pages import pages_for
from ecusum_fast.engine.scheduler import Chunk
from ecusum_fast.engine.sequence import WIDTH, Sequence
from ecusum_fast.kernels.attention.paging import tile_tokens
from ecusum_fast.kernels.decode_step.layout import RECORD_WIDTH
from ecusum_fast.kernels.decode_step.state import DecodeState
from ecusum_fast.models.network import AnyNetwork


def on_device(device: torch.device) -> AbstractContextManager:
    """Triton and graphs launch on the current GPU, whichever one holds the tensors."""
    return torch.cuda.device(device) if device.type == "cuda" else nullcontext()


class Runner:
    """Owns the buffers. None is ever replaced while a graph that holds its address lives."""

    def __init__(self, network: AnyNetwork, vocab: int, capacity: Capacity) -> None:
        self.network, self.capacity = network, capacity
        shape, device, rows = network.shape, network.device, capacity.max_batch
        allocate, layers = (
            partial(network.kernels.allocate_cache, capacity.pages),
            network.attentions,
        )
        self.caches = [allocate(a.kv_heads, a.head_dim, network.dtype, device) for a in layers]
        self.state = DecodeState(rows, vocab, device)
        self.record = torch.zeros(rows, RECORD_WIDTH, dtype=torch.float32, device=device)
        longest = min(capacity.pages, pages_for(shape.max_positions))
        size = 13 * (rows + capacity.prefill_tokens) + 96 + rows * longest
        self.inputs = torch.empty(size, dtype=torch.int32, device=device)
        self.tile_tokens = tile_tokens(max(a.heads // a.kv_heads for a in layers))
        self.graphs: dict[int, Replay] = {}  # by bucket, ascending
        self.mixed_graphs: dict[StepLayout, Replay] = {}  # ascending too
        self._logits: torch.Tensor | None = None  # where graphs leave them, if they do not sample

    def compute(self, layout: StepLayout) -> torch.Tensor:
        """What a graph captures: no copy, no synchronisation, and shapes from `layout` alone."""
        tokens, slots = layout.view(self.inputs)
        logits = self.network.forward(tokens, self.caches)
        if layout.rows:
            self._sample(logits, slots)
        return logits

    def stage(self, chunks: list[Chunk], pad_to: int | StepLayout = 0) -> StepLayout:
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

    def graph_for(self, chunks: list[Chunk]) -> tuple[int | StepLayout, Replay | None]:
        """What to pad the step to, and the graph that runs it then. Without one: 0 and None."""
        if bucket := self.bucket_for(chunks):
            return bucket, self.graphs[bucket]
        if self.mixed_graphs:
            tokens = sum(size for _, size, _ in chunks)
            longer = sum(-(-size // self.tile_tokens) for _, size, _ in chunks if size > 1)
            for layout, graph in self.mixed_graphs.items():
                if tokens <= layout.tokens and longer <= layout.tiles - layout.rows:
                    return layout, graph
        return 0, None

    def run(self, chunks: list[Chunk]) -> list[list[float]]:
        """The record of each chunk that draws. Reading it is the step's one synchronisation."""
        pad_to, graph = self.graph_for(chunks)
        layout = self.stage(chunks, pad_to)
        if graph is None:
            self.compute(layout)
        else:
            graph()
            if self._logits is not None:
                self._sample(self._logits[: layout.rows], layout.view(self.inputs)[1])
        return self.record[: sum(draws for _, _, draws in chunks)].tolist()

    def sample_outside_graphs(self) -> None:
        """For a decode step that waits for the device. Graphs then hold the forward pass alone."""
        network = self.network
        dtype, size = network.dtype, (self.capacity.max_batch, network.shape.logits)
        self._logits = torch.empty(size, dtype=dtype, device=network.device)

    def capture(self, capture: Capture) -> None:
        """Capture every bucket on padding rows alone, which touch no page and no slot."""
        self.graphs = self._capture_each(capture, bucket_sizes(self.capacity.max_batch))

    def capture_mixed(self, capture: Capture) -> None:
        """The same for steps in which prompts or injected tokens join the decoding rows."""
        layouts = mixed_layouts(self.capacity, self.tile_tokens)
        self.mixed_graphs = self._capture_each(capture, layouts)

    def widen(self, window: int) -> None:
        """Make room for a longer window. The graphs hold the old state, so they go too."""
        self.graphs, self.mixed_graphs = {}, {}
        rows, device = self.capacity.max_batch, self.network.device
        self.state = DecodeState(rows, self.state.vocab, device, window)

    def _capture_each(self, capture: Capture, sizes: list) -> dict:
        graphs = {
            size: capture(partial(self._captured, self.stage([], size))) for size in sizes[::-1]
        }
        return dict(reversed(graphs.items()))

    def _captured(self, layout: StepLayout) -> None:
        if self._logits is None:
            self.compute(layout)
        else:
            logits = self.network.forward(layout.view(self.inputs)[0], self.caches)
            self._logits[: layout.rows].copy_(logits)

    def _sample(self, logits: torch.Tensor, slots: torch.Tensor) -> None:
        self.network.kernels.decode_step(logits, slots, self.state, self.record[: len(slots)])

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
