"""The device side of a step: one copy in, the forward pass, the decode step, one copy out."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial

import numpy as np
import torch

from ecusum_fast.engine.capacity import Capacity, longest_tile
from ecusum_fast.engine.graphs import Capture, Replay, bucket_sizes, draft_layouts, mixed_layouts
from ecusum_fast.engine.models.network import AnyNetwork, PackedTokens
from ecusum_fast.engine.packing import StepLayout, pack
from ecusum_fast.engine.paging.batch import DRAFTED, SIZE, Batch
from ecusum_fast.engine.paging.pages import pages_for
from ecusum_fast.engine.paging.recurrent import RecurrentScheduler
from ecusum_fast.engine.paging.scheduler import Scheduler
from ecusum_fast.engine.paging.states import StatePool
from ecusum_fast.kernels.decode_step.layout import RECORD_WIDTH
from ecusum_fast.kernels.decode_step.state import DecodeState
from ecusum_fast.kernels.score import layout as score_layout
from ecusum_fast.kernels.support.runs import COLUMNS, Runs, allocate_memory


def on_device(device: torch.device) -> AbstractContextManager:
    """Triton and graphs launch on the current GPU, whichever one holds the tensors."""
    return torch.cuda.device(device) if device.type == "cuda" else nullcontext()


class Runner:
    """Owns the buffers. None is ever replaced while a graph that holds its address lives."""

    def __init__(self, network: AnyNetwork, vocab: int, capacity: Capacity) -> None:
        self.network, self.capacity = network, capacity
        device, rows = network.device, capacity.max_rows
        allocate = partial(network.kernels.allocate_cache, capacity.pages)
        kind = network.dtype, device, capacity.kv_dtype
        self.caches = [allocate(a.kv_heads, a.head_dim, *kind) for a in network.attentions]
        pool = capacity.states, 2 * capacity.guess_rows
        self.memories = [
            allocate_memory(*pool, carry.state_size, carry.log_size, device)
            for carry in network.carries
        ]
        self.runs = torch.zeros(capacity.max_batch, COLUMNS, dtype=torch.int32, device=device)
        self.state = DecodeState(capacity.max_batch, vocab, device)
        self.record = torch.zeros(rows, RECORD_WIDTH, dtype=torch.float32, device=device)
        self.listings = torch.zeros(rows, score_layout.WIDTH, dtype=torch.float32, device=device)
        self._listed = torch.full((rows,), -1, dtype=torch.int32, device=device)
        self._lists = False
        longest = min(capacity.pages, pages_for(network.shape.max_positions))
        size = 16 * (rows + capacity.prefill_tokens) + 96 + capacity.max_batch * longest
        self.inputs = torch.empty(size, dtype=torch.int32, device=device)
        self.tile_tokens = longest_tile(network)
        self._draft_tile = 0 if network.kernels.name == "triton" else capacity.draft_tokens + 1
        self.lease: object = None  # of the generation that the pool and the slots belong to
        self.graphs: dict[int, Replay] = {}  # by bucket, ascending
        self.mixed_graphs: dict[StepLayout, Replay] = {}  # ascending too
        self.draft_graphs: dict[StepLayout, Replay] = {}  # and these
        self._logits: torch.Tensor | None = None  # where graphs leave them, if they do not sample

    @property
    def takes_guesses(self) -> bool:
        """An eager step with guessed rows would be slower than several replayed ones without."""
        return bool(self.draft_graphs) or not self.graphs

    def scheduler(self) -> Scheduler:
        """Return a new scheduler, with every page and slot free."""
        c = self.capacity
        sizes = c.pages, c.max_batch, c.prefill_tokens
        if not self.memories:
            return Scheduler(*sizes)
        states = StatePool(c.states, c.max_batch, c.snapshots)
        return RecurrentScheduler(*sizes, states, c.guess_rows)

    def staged(self, layout: StepLayout) -> PackedTokens:
        """Return the network's input, as views of the buffers."""
        tokens, _ = layout.view(self.inputs)
        if not self.memories:
            return tokens
        runs = Runs(self.runs[: layout.tiles], tokens.paging.decoding)  # No run is without a tile.
        return replace(tokens, runs=runs, memories=self.memories)

    def compute(self, layout: StepLayout) -> torch.Tensor:
        """Do what a graph captures: no copy, no synchronisation, and shapes from `layout` alone."""
        logits = self.network.forward(self.staged(layout), self.caches)
        if layout.rows:
            self._sample(logits, layout)
        return logits

    def stage(self, batch: Batch, pad_to: int | StepLayout = 0) -> StepLayout:
        """Send the step's inputs to the device."""
        packed, layout = pack(batch, self.tile_tokens, pad_to, self._draft_tile)
        self.inputs[: len(packed)].copy_(packed, non_blocking=True)
        if self.memories:
            runs = np.zeros(self.runs.shape, np.int32)
            if batch.runs is not None:
                runs[: len(batch.runs)] = batch.runs
            elif batch.chunks:
                raise ValueError("a recurrent model's batch must be planned by its scheduler")
            self.runs.copy_(torch.from_numpy(runs), non_blocking=True)
        return layout

    def graph_for(self, batch: Batch) -> tuple[int | StepLayout, Replay | None]:
        """Return what to pad the step to, and the graph that runs it then, or else 0 and None."""
        if self.graphs and batch.tokens == (rows := len(batch.drawing) + len(batch.probing)):
            return next((size, graph) for size, graph in self.graphs.items() if size >= rows)
        if graphs := self.draft_graphs if batch.drafted else self.mixed_graphs:
            spans = batch.table[SIZE] + batch.table[DRAFTED]
            tokens, longer = spans.sum(), -(-spans[spans > 1] // self.tile_tokens).sum()
            for layout, graph in graphs.items():
                if tokens <= layout.tokens and longer <= layout.tiles - (layout.singles or 0):
                    return layout, graph
        return 0, None

    def step(self, batch: Batch) -> np.ndarray:
        """Return the record of each drawing chunk, then its draft's. It lasts until the next step.

        Reading it is the step's one synchronisation.
        """
        pad_to, graph = self.graph_for(batch)
        layout = self.stage(batch, pad_to)
        if graph is None:
            self.compute(layout)
        else:
            graph()
            if self._logits is not None:
                self._sample(self._logits[: layout.rows], layout)
        return self.record[: batch.rows].numpy(force=True)

    def step_reading(self, batch: Batch, wanted: list[int]) -> tuple[np.ndarray, torch.Tensor]:
        """Do a `step`, and also return these tokens' logits. No graph holds their number."""
        layout = self.stage(batch)
        *_, drawing, _, _, _ = layout.split(self.inputs)
        sampled = torch.cat([drawing, drawing.new_tensor(wanted)])
        logits = self.network.forward(replace(self.staged(layout), sampled=sampled), self.caches)
        if layout.rows:
            self._sample(logits[: layout.rows], layout)
        return self.record[: batch.rows].numpy(force=True), logits[layout.rows :]

    def list_next(self, counts: np.ndarray | None) -> None:
        """Set how many likeliest tokens each row of the coming steps writes to `listings`."""
        if self._lists or counts is not None:
            padded = np.full(len(self._listed), -1, np.int32)
            if counts is not None:
                padded[: len(counts)] = counts
            self._listed.copy_(torch.from_numpy(padded), non_blocking=True)
        self._lists = counts is not None

    def sample_outside_graphs(self) -> None:
        """Keep a slow or waiting sampler out of the graphs, which then hold the forward pass."""
        network = self.network
        dtype, size = network.dtype, (self.capacity.max_rows, network.shape.logits)
        self._logits = torch.empty(size, dtype=dtype, device=network.device)

    def capture(self, capture: Capture) -> None:
        """Capture every bucket on padding rows alone, which touch no page and no slot."""
        self.graphs = self._capture_each(capture, bucket_sizes(self.capacity.max_batch))

    def capture_mixed(self, capture: Capture) -> None:
        """Capture the graphs of steps in which prompts or injected tokens join decoding rows."""
        layouts = mixed_layouts(self.capacity, self.tile_tokens)
        self.mixed_graphs = self._capture_each(capture, layouts)

    def capture_drafts(self, capture: Capture) -> None:
        """Capture the graphs of steps with drafts."""
        layouts = draft_layouts(self.capacity, self.tile_tokens)
        self.draft_graphs = self._capture_each(capture, layouts)

    def widen(self, window: int) -> None:
        """Make room for a longer window. The graphs hold the old state, so they go too."""
        self.graphs, self.mixed_graphs, self.draft_graphs = {}, {}, {}
        rows, device = self.capacity.max_batch, self.network.device
        self.state = DecodeState(rows, self.state.vocab, device, window)

    def _capture_each(self, capture: Capture, sizes: list) -> dict:
        self._lists = True  # A later step may want it, and other rows cost next to nothing.
        graphs = {
            size: capture(partial(self._captured, self.stage(Batch([]), size)))
            for size in sizes[::-1]
        }
        return dict(reversed(graphs.items()))

    def _captured(self, layout: StepLayout) -> None:
        if self._logits is None:
            self.compute(layout)
        else:
            logits = self.network.forward(self.staged(layout), self.caches)
            self._logits[: layout.rows].copy_(logits)

    def _sample(self, logits: torch.Tensor, layout: StepLayout) -> None:
        *_, slots, guesses, _ = layout.split(self.inputs)
        record = self.record[: layout.rows]
        guesses = None if layout.singles is None else guesses  # Single tokens have no drafts.
        self.network.kernels.decode_step(logits, slots, self.state, record, guesses)
        self.network.kernels.greedy(logits, slots, self.state.vocab, record)
        if self._lists:
            tables = self._listed[: layout.rows], self.listings[: layout.rows]
            self.network.kernels.score(logits, self.state.vocab, record[:, 0], *tables)
