"""How large the batch, the prefill chunks and the KV pool are."""

from dataclasses import dataclass

from ecusum_fast.engine.pages import pages_for
from ecusum_fast.errors import UsageError
from ecusum_fast.kernels.attention.paging import PAGE
from ecusum_fast.models.hardware import free_memory
from ecusum_fast.models.network import AnyNetwork
from ecusum_fast.settings import EngineSettings


@dataclass(frozen=True)
class Capacity:
    max_batch: int
    prefill_tokens: int
    pages: int

    @property
    def kv_tokens(self) -> int:
        return self.pages * PAGE


def plan_capacity(network: AnyNetwork, settings: EngineSettings) -> Capacity:
    """Call it once the weights are loaded: the pool takes a share of what is still free."""
    shape, on_cpu = network.shape, network.device.type == "cpu"
    max_batch = settings.max_batch or (64 if on_cpu else 256)
    prefill_tokens = settings.prefill_tokens or (512 if on_cpu else 2048)
    token_bytes = (
        2 * sum(a.kv_heads * a.head_dim for a in network.attentions) * network.dtype.itemsize
    )
    # Logits, twice over for the graphs' own pool, their two flags, and one layer's activations.
    working = 10 * max_batch * shape.logits
    working += 16 * (max_batch + prefill_tokens) * (shape.intermediate + 2 * shape.hidden)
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
    return Capacity(max_batch, prefill_tokens, pages)
