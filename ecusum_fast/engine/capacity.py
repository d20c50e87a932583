"""How large the batch, the prefill chunks, the drafts and the KV pool are."""

from dataclasses import dataclass

from ecusum_fast.engine.cost import Work, free_rows
from ecusum_fast.errors import UsageError
from ecusum_fast.kernels.attention.paging import PAGE, tile_tokens
from ecusum_fast.models.hardware import free_memory
from ecusum_fast.models.network import AnyNetwork
from ecusum_fast.scheduling.pages import pages_for
from ecusum_fast.settings import EngineSettings

_PROBE_ROWS = 32


@dataclass(frozen=True)
class Capacity:
    max_batch: int
    prefill_tokens: int
    pages: int
    draft_tokens: int = 0  # for one sequence in a step
    draft_rows: int = 0  # for all of them
    free_rows: float = 1.0  # see `cost.free_rows`
    probe_rows: int = 0  # for the guesses of probes, where drafts have fewer

    @property
    def max_rows(self) -> int:
        """The most tokens of a step with drafts, and the most rows of logits of any step."""
        return self.max_batch + max(self.draft_rows, self.probe_rows)

    @property
    def kv_tokens(self) -> int:
        return self.pages * PAGE


def longest_tile(network: AnyNetwork) -> int:
    return tile_tokens(max(a.heads // a.kv_heads for a in network.attentions))


def draft_sizes(
    network: AnyNetwork, max_batch: int, asked: int | None, on_cpu: bool
) -> tuple[int, int]:
    """`Capacity.draft_tokens` and `draft_rows`."""
    tokens = 31 if asked is None else asked
    if asked is None and network.kernels.name == "triton":
        # With the drawn token they fill one tile of attention, which reads the cache once.
        tokens = min(max(longest_tile(network) - 1, 3), tokens)
    rows = min(max_batch * tokens, 128 if on_cpu else 768)
    return min(tokens, rows), rows


def plan_capacity(network: AnyNetwork, settings: EngineSettings) -> Capacity:
    """Call it once the weights are loaded: the pool takes a share of what is still free."""
    shape, on_cpu = network.shape, network.device.type == "cpu"
    max_batch = settings.max_batch or (64 if on_cpu else 256)
    prefill_tokens = settings.prefill_tokens or (512 if on_cpu else 2048)
    drafts, draft_rows = draft_sizes(network, max_batch, settings.draft_tokens, on_cpu)
    token_bytes = Work.of(network).cache * network.dtype.itemsize
    # Logits, twice over for the graphs' own pool, their two flags, and one layer's activations.
    working = (
        10 * max_batch + 2 * network.dtype.itemsize * (draft_rows or _PROBE_ROWS)
    ) * shape.logits
    tokens = max_batch + max(prefill_tokens, draft_rows)
    working += 16 * tokens * (shape.intermediate + 2 * shape.hidden)
    free = max(0, free_memory(network.device) - working)

    if settings.kv_tokens is None:
        fraction = settings.memory_fraction or (0.5 if on_cpu else 0.85)
        useful = max_batch * (pages_for(shape.max_positions) + 1)
        pages = max(1, min(useful, int(free * fraction) // (PAGE * token_bytes)))
    else:
        pages = pages_for(settings.kv_tokens)
    if pages * PAGE * token_bytes > free:
        raise UsageError(
            f"too little memory: a KV pool of {pages * PAGE:,} tokens needs "
            f"{pages * PAGE * token_bytes / 1e9:.2f} GB, and {free / 1e9:.2f} GB is left for it. "
            "Lower engine.kv_tokens or engine.max_batch."
        )
    drafting = drafts, draft_rows, settings.free_rows or free_rows(network), _PROBE_ROWS
    return Capacity(max_batch, prefill_tokens, pages, *drafting)
