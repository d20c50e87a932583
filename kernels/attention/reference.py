"""softmax(scale Q K^T) V in plain PyTorch, a tile at a time."""

import torch

from ecusum_fast.kernels.attention.paging import PAGE, LayerCache, PagedBatch


def attention(
    query: torch.Tensor,
    cache: LayerCache,
    batch: PagedBatch,
    scale: float,
    *,
    window: int = 0,
    softcap: float = 0.0,
    sinks: torch.Tensor | None = None,
) -> torch.Tensor:
    """Attend from `query` [tokens, heads, head dim] to the cache, which holds those tokens too.

    Scores are float32 in every form, since Qwen2's overflow FP16. With a `window`, a token sees
    only that many, itself included. With a `softcap` c, a score s becomes c tanh(s / c).
    `sinks` [heads] are the scores of one more key, whose value is 0. No row depends on a later
    token, even on one whose key or value is infinite or NaN.
    """
    out = torch.zeros_like(query)
    kv_heads = cache.keys.shape[1]
    for first, count, position, start in batch.tiles.tolist():
        if not count:
            continue
        context = torch.arange(position + count, device=query.device)
        keys, values = cache.read(batch.pages[start + context // PAGE].long(), context % PAGE)
        queries = query[first : first + count].float().unflatten(1, (kv_heads, -1))
        scores = torch.einsum("tkgd,ckd->kgtc", queries, keys) * scale
        if softcap:
            scores = softcap * torch.tanh(scores / softcap)
        age = position + torch.arange(count, device=query.device)[:, None] - context
        hidden = (age < 0) | (age >= window) if window else age < 0
        broken = ~values.isfinite().all(dim=2).T[:, None, None]
        scores = scores.masked_fill(broken, torch.nan).masked_fill(hidden, -torch.inf)
        values = values.nan_to_num(0.0, 0.0, 0.0)
        if sinks is not None:
            sunk = sinks.float().view(kv_heads, -1, 1, 1).expand(-1, -1, count, 1)
            scores = torch.cat([scores, sunk], dim=-1)
        weights = scores.softmax(dim=-1)[..., : len(context)]
        out[first : first + count] = torch.einsum("kgtc,ckd->tkgd", weights, values).flatten(1, 2)
    return out
