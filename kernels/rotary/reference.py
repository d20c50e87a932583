"""(x1, x2) -> (x1 cos - x2 sin, x2 cos + x1 sin) on queries and keys, in plain PyTorch."""

import torch

from ecusum_fast.kernels.attention.paging import PAGE, LayerCache
from ecusum_fast.kernels.rotary.inputs import Angles, HeadNorm


def _rotate(x: torch.Tensor, angles: Angles) -> torch.Tensor:
    cos, sin = angles.cos[:, None], angles.sin[:, None]
    pairs = cos.shape[-1]
    low, high, rest = x[..., :pairs], x[..., pairs : 2 * pairs], x[..., 2 * pairs :]
    return torch.cat([low * cos - high * sin, high * cos + low * sin, rest], dim=-1)


def rotary(
    qkv: torch.Tensor,
    angles: Angles | None,
    norm: HeadNorm | None,
    cache: LayerCache,
    cells: torch.Tensor,
) -> torch.Tensor:
    """Write the keys and values to their `cells`; return the queries [tokens, heads, head dim].

    qkv: [tokens, (heads + 2 kv heads) * head dim]; cells: int32 [tokens], -1 to write nothing.
    """
    _, kv_heads, _, dim = cache.keys.shape
    heads = qkv.float().unflatten(1, (-1, dim))
    query, key, value = heads.split([heads.shape[1] - 2 * kv_heads, kv_heads, kv_heads], dim=1)
    if norm is not None:
        query = torch.rms_norm(query, [dim], norm.query.float(), norm.eps)
        key = torch.rms_norm(key, [dim], norm.key.float(), norm.eps)
    if angles is not None:
        query, key = _rotate(query, angles), _rotate(key, angles)
    # Picking the real tokens out would wait for the device, which a CUDA graph cannot. So padding
    # repeats a real token's write or, if there is none, writes cell 0 back as it is.
    tokens = torch.arange(len(cells), device=cells.device)
    source = torch.where(cells >= 0, tokens, cells.argmax())
    cells = cells[source].long()
    targets = cells.clamp(min=0) // PAGE, slice(None), cells.clamp(min=0) % PAGE
    for stored, new in (cache.keys, key), (cache.values, value):
        written = new[source].to(stored.dtype)
        stored[targets] = torch.where(cells[:, None, None] >= 0, written, stored[targets])
    return query.to(qkv.dtype).contiguous()
