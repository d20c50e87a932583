"""What a format says about one projection, and the unpacking that several formats share."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch

from ecusum_fast.engine.models.quantized.deferred import Stored
from ecusum_fast.engine.models.rounding import Rounding
from ecusum_fast.errors import UsageError
from ecusum_fast.kernels.linear import packed

Parts = Mapping[str, torch.Tensor]
"""A module's stored tensors, by the ends of their names."""


@dataclass(frozen=True)
class Packed:
    expand: Callable[[], torch.Tensor]  # to [outputs, inputs]
    used: Collection[str]  # the parts that it accounts for
    bits: int
    group_size: int | None  # None where one scale serves a whole row, or more
    rounding: Rounding | None = None
    stored: Stored | None = None  # where the kernels can read it without expanding it
    unrounded: str | None = None  # the type that its activations should be rounded to, and are not


class Format(NamedTuple):
    name: str
    read: Callable[[str, Parts], Packed | None]  # None for a module that is stored plainly
    passes_over_cache_scales: bool = False  # `engine.kv_dtype` alone decides the cache.


def unsupported(feature: str) -> UsageError:
    return UsageError(f"this checkpoint uses {feature}, which is not supported")


def unpack(words: torch.Tensor, bits: int) -> torch.Tensor:
    """Read each row as a little-endian stream of codes. At 3 bits they straddle words."""
    octets = words.contiguous().view(torch.uint8)[..., None]
    if 8 % bits == 0:
        return (octets >> torch.arange(0, 8, bits, dtype=torch.uint8)).flatten(-2) & (2**bits - 1)
    stream = ((octets >> torch.arange(8, dtype=torch.uint8)) & 1).flatten(-2)
    digits = stream.unflatten(-1, (-1, bits)) << torch.arange(bits, dtype=torch.uint8)
    return digits.sum(-1, dtype=torch.uint8)


def affine(
    codes: torch.Tensor, zeros: torch.Tensor, scales: torch.Tensor, groups: torch.Tensor
) -> torch.Tensor:
    """Return (code - zero) * scale, which float32 holds exactly for a 16-bit scale.

    codes: [outputs, inputs]; zeros, scales: [outputs, groups]; groups: each input's.
    """
    groups = groups.long()
    return codes.float().sub_(zeros[:, groups]).mul_(scales[:, groups]).contiguous()


def in_groups(
    bits: int,
    scales: torch.Tensor,
    groups: torch.Tensor,
    read: Callable[[], tuple[torch.Tensor, torch.Tensor | None]],
    e4m3: bool = False,
) -> Stored | None:
    """Pack `affine`'s weights for the kernels, if each group fills whole blocks once sorted.

    `read` gives the codes and the zeros as uint8. FP8 codes have no zeros.
    """
    if scales.ndim != 2:
        return None
    ranked, order = groups.long().sort(stable=True)
    (outputs, count), inputs, block = scales.shape, len(groups), packed.MAX_BLOCK
    if not 0 <= ranked[0] <= ranked[-1] < count:
        raise UsageError(f"the checkpoint's g_idx names groups outside its {count} scales")
    while inputs % block or not torch.equal(ranked[::block], ranked[block - 1 :: block]):
        block //= 2
    floats = torch.float16, torch.bfloat16, torch.float32
    if block < packed.UNIT or not packed.can_hold(bits) or scales.dtype not in floats:
        return None
    coding, picks = packed.Coding(bits, block, 0 if e4m3 else None, e4m3=e4m3), ranked[::block]
    shuffled = not torch.equal(ranked, groups.long())

    def repack() -> packed.PackedWeight:
        codes, zeros = read()
        if codes.shape != (outputs, inputs) or (zeros is not None and zeros.shape != scales.shape):
            raise UsageError(
                f"the checkpoint has codes of shape {tuple(codes.shape)} where its scales and "
                f"zero points call for {outputs, inputs} in {count} groups"
            )
        if e4m3 and int((codes & 127).max()) == 127:
            raise UsageError("the checkpoint's FP8 weights hold NaN")
        parts = {"scales": scales[:, picks], "zeros": None if zeros is None else zeros[:, picks]}
        codes = codes.clone() if e4m3 else codes  # They would keep the whole file mapped.
        weight = packed.PackedWeight.of(coding, codes[:, order] if shuffled else codes, **parts)
        return replace(weight, order=order if shuffled else None)

    kind = packed.PackedKind(coding, scales.dtype, inputs, shuffled)
    size = outputs * (inputs * bits // 8 + len(picks) * (scales.itemsize + 1))
    return Stored(repack, (outputs, inputs), kind, size, order.numpy().tobytes() * shuffled)


def from_codes(
    read: Callable[[], tuple[torch.Tensor, torch.Tensor]],
    scales: torch.Tensor,
    groups: torch.Tensor,
    used: Collection[str],
    bits: int,
    group_size: int | None,
) -> Packed:
    """Return `affine`'s weights, to expand or keep. `read` gives the codes and the zeros."""
    stored = in_groups(bits, scales, groups, read)
    return Packed(lambda: affine(*read(), scales, groups), used, bits, group_size, stored=stored)


def in_tiles(scales: torch.Tensor, outputs: int, height: int = 1) -> torch.Tensor:
    """Spread scales or zeros that `height` rows share, or all rows, to [outputs, groups]."""
    scales = scales if scales.ndim == 2 else scales.reshape(-1, 1)
    if len(scales) == 1:
        return scales.expand(outputs, -1)
    return scales.repeat_interleave(height, 0)[:outputs] if height > 1 else scales
