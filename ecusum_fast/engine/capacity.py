"""How large the batch, the prefill chunks, the drafts, the KV pool and the state pool are."""

import sys
from dataclasses import dataclass, replace

from ecusum_fast.engine.cost import Work, free_rows
from ecusum_fast.engine.models.hardware import free_memory
from ecusum_fast.engine.models.network import AnyNetwork
from ecusum_fast.engine.paging.pages import pages_for
from ecusum_fast.errors import UsageError
from ecusum_fast.kernels.attention.paging import PAGE, page_bytes, tile_tokens
from ecusum_fast.settings import EngineSettings

_PROBE_ROWS = 32
_SCORED_BYTES = 160_000_000


@dataclass(frozen=True)
class Capacity:
    max_batch: int
    prefill_tokens: int
    pages: int
    draft_tokens: int = 0  # for one sequence in a step
    draft_rows: int = 0  # for all of them
    free_rows: float = 1.0  # see `cost.free_rows`
    probe_rows: int = 0  # for the guesses of probes, where drafts have fewer
    states: int = 0  # of a recurrent model: one for each sequence, and their snapshots
    snapshots: int = 0  # see `EngineSettings`
    kv_dtype: str = "auto"

    @property
    def max_rows(self) -> int:
        """Return the most tokens of a step with drafts, which bounds any step's rows of logits."""
        return self.max_batch + max(self.draft_rows, self.probe_rows)

    @property
    def guess_rows(self) -> int:
        """Return the most guesses of a step. A recurrent model needs a log row for each one."""
        return self.max_rows - self.max_batch if self.states else self.max_rows

    def guess_room(self, rows: int, guessed: int) -> int:
        """Return how many more guesses fit a step of that many rows, some of them guesses."""
        return min(self.max_rows - rows, self.guess_rows - guessed)

    @property
    def kv_tokens(self) -> int:
        return self.pages * PAGE


def longest_tile(network: AnyNetwork) -> int:
    return tile_tokens(max(a.heads // a.kv_heads for a in network.attentions))


def draft_sizes(
    network: AnyNetwork, max_batch: int, asked: int | None, on_cpu: bool
) -> tuple[int, int]:
    """Return the values of `Capacity.draft_tokens` and `draft_rows`."""
    tokens = 31 if asked is None else asked
    if asked is None and network.kernels.name == "triton":
        # With the drawn token they fill one tile of attention, which reads the cache once.
        tokens = min(max(longest_tile(network) - 1, 3), tokens)
    rows = min(max_batch * tokens, 128 if on_cpu else 256 if network.carries else 768)
    return min(tokens, rows), rows


def token_bytes(network: AnyNetwork, kv_dtype: str = "auto") -> int:
    """Return the bytes that one token takes in the KV cache."""
    pages = (
        page_bytes(a.kv_heads, a.head_dim, network.dtype, kv_dtype) for a in network.attentions
    )
    return -(-sum(pages) // PAGE)


def scored_tokens(network: AnyNetwork) -> int:
    """Return the most given tokens that a step scores, since each has a row of logits."""
    size = network.kernels.activation_dtype(network.dtype).itemsize
    return max(1, _SCORED_BYTES // (size * network.shape.logits))


def state_bytes(network: AnyNetwork) -> int:
    return 4 * Work.of(network).state


def state_pool_bytes(network: AnyNetwork, capacity: Capacity) -> int:
    """Return the bytes of all recurrent states, with their log."""
    log = 2 * capacity.guess_rows * sum(carry.log_size for carry in network.carries)
    return capacity.states * state_bytes(network) + 4 * log


def plan_capacity(network: AnyNetwork, settings: EngineSettings) -> Capacity:
    """Call it once the weights are loaded: the pools take a share of what is still free.

    Recurrent states get up to half of that share, and a default batch leaves room for snapshots.
    """
    shape, on_cpu = network.shape, network.device.type == "cpu"
    available, state = free_memory(network.device), state_bytes(network)
    fraction = settings.memory_fraction or (0.5 if on_cpu else 0.85)
    affordable = int(available * fraction) // (2 * state) if state else sys.maxsize
    max_batch = settings.max_batch or max(1, min(64 if on_cpu else 256, affordable // 2))
    prefill_tokens = settings.prefill_tokens or (512 if on_cpu else 2048)
    drafts, draft_rows = draft_sizes(network, max_batch, settings.draft_tokens, on_cpu)
    drafting = drafts, draft_rows, settings.free_rows or free_rows(network), _PROBE_ROWS
    # Beside its own snapshots, a sequence has its state, its prompt's and its probe's.
    states = max(max_batch, min(affordable, max_batch * (settings.snapshots + 3))) if state else 0
    kept = states, settings.snapshots, settings.kv_dtype
    capacity = Capacity(max_batch, prefill_tokens, 0, *drafting, *kept)
    # Logits and their tables, twice over for the graphs' own pool, and one layer's activations.
    guessed = 2 * (network.dtype.itemsize + (not on_cpu)) * (draft_rows or _PROBE_ROWS)
    working = (13 * max_batch + guessed) * shape.logits
    tokens = max_batch + max(prefill_tokens, draft_rows)
    working += 16 * tokens * (shape.intermediate + 2 * shape.hidden)
    free, recurrent = max(0, available - working), state_pool_bytes(network, capacity)
    if recurrent > free:
        raise UsageError(
            f"too little memory: the recurrent states of {max_batch:,} sequences need "
            f"{recurrent / 1e9:.2f} GB, and {free / 1e9:.2f} GB is left for them. "
            "Lower engine.max_batch."
        )

    page = PAGE * token_bytes(network, settings.kv_dtype)
    if settings.kv_tokens is None:
        useful = max_batch * (pages_for(shape.max_positions) + 1)
        share = max(int(free * fraction) - recurrent, int((free - recurrent) * fraction) // 2)
        pages = max(1, min(useful, share // page))
    else:
        pages = pages_for(settings.kv_tokens)
    if pages * page > free - recurrent:
        raise UsageError(
            f"too little memory: a KV pool of {pages * PAGE:,} tokens needs "
            f"{pages * page / 1e9:.2f} GB, and {(free - recurrent) / 1e9:.2f} GB is left for it. "
            "Lower engine.kv_tokens or engine.max_batch."
        )
    return replace(capacity, pages=pages)
