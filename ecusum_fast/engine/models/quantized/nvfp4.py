"""NVFP4: a 4-bit float for each weight, an FP8 scale for each 16, and one scale for the tensor."""

import math

import torch

from ecusum_fast.engine.models.quantized.deferred import Stored
from ecusum_fast.engine.models.quantized.packed import Packed, unpack, unsupported
from ecusum_fast.errors import UsageError
from ecusum_fast.kernels.experts.inputs import E2M1
from ecusum_fast.kernels.linear.packed import MAX_BLOCK, UNIT, Coding, PackedKind, PackedWeight

GROUP = 16


def nvfp4_coding(inputs: int) -> Coding:
    """Return the coding of rows of that length. Each block repeats the tensor's scale."""
    block = math.gcd(inputs, MAX_BLOCK)
    return Coding(4, block, group=GROUP, largest_factor=448, table=tuple(E2M1), e4m3_factors=True)


def repack(codes: torch.Tensor, factors: torch.Tensor, scale: torch.Tensor) -> PackedWeight:
    """Repack uint8 `codes` [outputs, inputs] and E4M3 `factors` [outputs, inputs / 16].

    `scale` has one value, or one for each output.
    """
    if int((factors & 127).max()) == 127 or not scale.isfinite().all():
        raise UsageError("the checkpoint's NVFP4 scales hold NaN or infinity")
    (outputs, inputs), coding = codes.shape, nvfp4_coding(codes.shape[1])
    scales = scale.float().reshape(-1, 1).expand(outputs, inputs // coding.block).clone()
    return PackedWeight.of(coding, codes, scales=scales, factors=factors.clone())


def nvfp4(
    name: str, pairs: torch.Tensor, factors: torch.Tensor, scale: torch.Tensor, used: list[str]
) -> Packed:
    """Read `pairs`, uint8 [outputs, inputs / 2], whose first code is in the low bits."""
    outputs, inputs = len(pairs), 2 * pairs.shape[-1]
    layout = pairs.dtype, pairs.ndim, factors.dtype, factors.shape, scale.numel()
    if layout != (torch.uint8, 2, torch.float8_e4m3fn, (outputs, inputs / GROUP), 1):
        raise unsupported(f"4-bit floats in a layout other than NVFP4's ({name})")

    def read() -> PackedWeight:
        return repack(unpack(pairs, 4), factors.view(torch.uint8), scale)

    def expand() -> torch.Tensor:
        values = torch.tensor(E2M1)[unpack(pairs, 4).int()].view(outputs, -1, GROUP)
        return values.mul_((factors.float() * scale.float().reshape(()))[..., None]).flatten(1)

    kind = PackedKind(nvfp4_coding(inputs), torch.float32, inputs)
    size = pairs.nbytes + factors.nbytes + 4 * outputs * inputs // kind.coding.block
    stored = None if inputs % UNIT else Stored(read, (outputs, inputs), kind, size)
    return Packed(expand, used, 4, GROUP, stored=stored)
