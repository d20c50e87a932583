"""The real engine around a stand-in for the device, which draws recorded tokens and counts work."""

import time
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch

from ecusum_fast.engine.capacity import Capacity
from ecusum_fast.engine.models.network import Attention, Shape
from ecusum_fast.engine.packing import StepLayout
from ecusum_fast.engine.paging.batch import Batch
from ecusum_fast.engine.runner import Runner
from ecusum_fast.kernels.forms import load_kernels


def empty_network(shape: Shape, layers: int) -> Any:
    """It has no weights and no caches, and its steps are laid out as for a GPU."""
    kernels = replace(load_kernels("reference"), name="triton", allocate_cache=lambda *_: None)  # type: ignore[arg-type,return-value]
    attentions = [Attention(shape.heads, shape.kv_heads, shape.head_dim, 1.0)] * layers
    place = {"dtype": torch.float16, "device": torch.device("cpu")}
    return SimpleNamespace(kernels=kernels, shape=shape, attentions=attentions, carries=(), **place)


@dataclass(frozen=True)
class Counted:
    """One step."""

    tokens: int
    rows: int  # of logits
    cache: int  # tokens of context, once for each tile that reads them
    pairs: int  # of a token and a token of its context


class ScriptedRunner(Runner):
    """Request `i` draws `scripts[i]`, which begins with its prompt."""

    def __init__(self, network: Any, capacity: Capacity, scripts: list[list[int]]) -> None:
        super().__init__(network, network.shape.logits, capacity)
        self._script = np.concatenate([*scripts, [0] * (capacity.draft_tokens + 1)])
        self._starts = np.cumsum([0, *map(len, scripts)])
        self._slot_starts = np.zeros(capacity.max_batch, np.int64)
        self.counted: list[Counted] = []
        self.device_seconds = 0.0

    def compute(self, layout: StepLayout) -> torch.Tensor:
        """Rows after a wrong guess get the script's token too. The engine must not read them."""
        began = time.perf_counter()
        _, positions, _, tiles, sampled, slots, *_ = layout.split(self.inputs.numpy())
        owners = slots[np.maximum.accumulate(np.where(slots >= 0, np.arange(len(slots)), 0))]
        places = self._slot_starts[owners] + positions[sampled] + 1
        self.record.numpy()[: layout.rows, 0] = self._script[places]
        cache = int(tiles[1::4].sum() + tiles[2::4].sum())
        pairs = int(positions.sum()) + layout.tokens
        self.counted.append(Counted(layout.tokens, layout.rows, cache, pairs))
        self.device_seconds += time.perf_counter() - began
        return self.record

    def step(self, batch: Batch) -> np.ndarray:
        for sequence in batch.stale:
            self._slot_starts[sequence.slot] = self._starts[sequence.request.index]
        return super().step(batch)
