"""(x1, x2) -> (x1 cos - x2 sin, x2 cos + x1 sin) on queries and keys, in plain PyTorch."""

import torch

from ecusum_fast.kernels.attention.codes import encode, to_bfloat16
from ecusum_fast.kernels.attention.paging import ANCHOR, KEY_SCALES, PAGE, VALUE_SCALES, LayerCache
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
    The tokens that a step writes to one page stand in their order, side by side.
    """
    kv_heads, dim = cache.keys.shape[1], cache.head_dim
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
    pages, places = cells.clamp(min=0) // PAGE, cells.clamp(min=0) % PAGE
    key, value, writes = key[source], value[source], []
    if cache.sides:
        kind, _, table = cache.sides
        first = (source - places).clamp(min=0)  # The page's first token, if it is of this step.
        fresh = ((source >= places) & (cells[first] == pages * PAGE))[:, None, None]
        anchors = torch.where(fresh, to_bfloat16(key[first]), table[pages, :, ANCHOR:])
        table[pages, :, ANCHOR:] = anchors
        (key, key_scales), (value, value_scales) = encode(key - anchors, kind), encode(value, kind)
        writes = [(table[..., KEY_SCALES:, None], key_scales[..., None])]
        writes += [(table[..., VALUE_SCALES:, None], value_scales[..., None])]
    for stored, new in (cache.keys, key), (cache.values, value), *writes:
        kept = stored[pages, :, places]
        stored[pages, :, places] = torch.where(cells[:, None, None] >= 0, new.to(kept.dtype), kept)
    return query.to(qkv.dtype).contiguous()
