"""w = (value(code) - zero) * (scale * factor) - offset * minimum, in registers.

See `packed.py` for the layout.
"""

import math
from functools import cache
from typing import Any

import torch
import triton
import triton.language as tl

from ecusum_fast.kernels.linear.packed import PARTS, PackedWeight
from ecusum_fast.kernels.support.triton_launch import launch


@triton.jit
def _plane(
    words_ptr: tl.tensor,
    rows: tl.tensor,
    start: tl.tensor,
    BITS: tl.constexpr,
    INPUTS: tl.constexpr,
    BLOCK_K: tl.constexpr,
) -> tl.tensor:
    """int32 [rows, BLOCK_K]. `start` counts in BLOCK_K, so the compiler sees its alignment."""
    places = tl.arange(0, BLOCK_K * BITS // 32) + start * (BLOCK_K * BITS // 32)
    words = tl.load(words_ptr + rows[:, None] * (INPUTS * BITS // 32) + places[None, :])
    index = tl.arange(0, 32 // BITS)
    codes = words[:, :, None] >> (index % 4 * 8 + index // 4 * BITS)[None, None, :]
    return tl.reshape(codes & ((1 << BITS) - 1), (rows.shape[0], BLOCK_K))


@triton.jit
def unpack(
    scales_ptr: tl.tensor,
    offsets_ptr: tl.tensor,
    zeros_ptr: tl.tensor,
    factors_ptr: tl.tensor,
    minima_ptr: tl.tensor,
    low_ptr: tl.tensor,
    high_ptr: tl.tensor,
    table_ptr: tl.tensor,
    rows: tl.tensor,
    start: tl.tensor,
    INPUTS: tl.constexpr,
    LOW: tl.constexpr,
    HIGH: tl.constexpr,
    BLOCK: tl.constexpr,
    SPAN: tl.constexpr,
    ZERO: tl.constexpr,
    BLOCK_K: tl.constexpr,
) -> tl.tensor:
    """float32 [rows, BLOCK_K], from input start * BLOCK_K on. SPAN inputs share all their numbers.

    Nothing is masked: `rows` (int64) must exist, and BLOCK_K divide INPUTS. A ZERO of -1 is FP8.
    """
    codes = _plane(low_ptr, rows, start, LOW, INPUTS, BLOCK_K)
    if high_ptr is not None:
        codes |= _plane(high_ptr, rows, start, HIGH, INPUTS, BLOCK_K) << LOW
    codes = tl.reshape(codes, (rows.shape[0], BLOCK_K // SPAN, SPAN))
    spans = (tl.arange(0, BLOCK_K // SPAN) + start * (BLOCK_K // SPAN))[None, :]
    blocks = rows[:, None] * (INPUTS // BLOCK) + spans // (BLOCK // SPAN)
    groups = rows[:, None] * (INPUTS // SPAN) + spans
    scales = tl.load(scales_ptr + blocks).to(tl.float32)
    if factors_ptr is not None:
        scales *= tl.load(factors_ptr + groups).to(tl.float32)

    if table_ptr is not None:
        values = tl.load(table_ptr + codes)
    elif ZERO < 0:  # Read as an FP16's sign, lowest exponent bits and digits, it is 2^-8 as large.
        bits = ((codes & 128) << 8) | ((codes & 127) << 7)
        values = bits.to(tl.uint16).to(tl.float16, bitcast=True).to(tl.float32)
        scales *= 256.0
    else:  # These bits are the float 2^23 + code. A conversion would take four times as long.
        values = (codes | 0x4B000000).to(tl.float32, bitcast=True)
        if zeros_ptr is not None:
            values -= (tl.load(zeros_ptr + blocks).to(tl.float32) + 8388608.0)[:, :, None]
        else:
            values -= 8388608.0 + ZERO
    values *= scales[:, :, None]
    if offsets_ptr is not None:
        offsets = tl.load(offsets_ptr + blocks).to(tl.float32)
        if minima_ptr is not None:
            offsets *= tl.load(minima_ptr + groups).to(tl.float32)
        values -= offsets[:, :, None]
    return tl.reshape(values, (rows.shape[0], BLOCK_K))


@cache
def _table(values: tuple[float, ...], device: torch.device) -> torch.Tensor | None:
    """Made at the first call, which is never one that a graph captures."""
    return torch.tensor(values, dtype=torch.float32, device=device) if values else None


def operands(weight: PackedWeight | None, most: int) -> tuple[list[Any], dict[str, Any]]:
    """What a kernel hands on to `unpack`, for a BLOCK_K of at `most` that."""
    if weight is None:
        unused = dict.fromkeys(("LOW", "HIGH", "BLOCK", "SPAN", "ZERO"), 0)
        return [None] * (len(PARTS) + 1), unused | {"BLOCK_K": most}
    coding, inputs = weight.coding, weight.shape[1]
    tensors = [*(getattr(weight, name) for name in PARTS), _table(coding.table, weight.low.device)]
    block_k, (low, high) = math.gcd(inputs, most), coding.planes
    sizes = {"INPUTS": inputs, "LOW": low, "HIGH": high, "BLOCK": coding.block, "BLOCK_K": block_k}
    sizes["SPAN"] = min(coding.group or coding.block, block_k)
    return tensors, sizes | {"ZERO": -1 if coding.e4m3 else coding.zero or 0}


@triton.jit(do_not_specialize=["count", "outputs"])
def expand_kernel(
    out_ptr: tl.tensor,
    ids_ptr: tl.tensor,
    count: tl.tensor,
    outputs: tl.tensor,
    scales_ptr: tl.tensor,
    offsets_ptr: tl.tensor,
    zeros_ptr: tl.tensor,
    factors_ptr: tl.tensor,
    minima_ptr: tl.tensor,
    low_ptr: tl.tensor,
    high_ptr: tl.tensor,
    table_ptr: tl.tensor,
    INPUTS: tl.constexpr,
    LOW: tl.constexpr,
    HIGH: tl.constexpr,
    BLOCK: tl.constexpr,
    SPAN: tl.constexpr,
    ZERO: tl.constexpr,
    BLOCK_K: tl.constexpr,
    BLOCK_N: tl.constexpr,
) -> None:
    """out[i] = w[ids[i]], or w[i], for i < count."""
    places = tl.program_id(0) * BLOCK_N + tl.arange(0, BLOCK_N)
    real, start, rows = places < count, tl.program_id(1), places
    if ids_ptr is not None:
        rows = tl.load(ids_ptr + places, mask=real, other=0)
    rows = tl.minimum(tl.maximum(rows, 0), outputs - 1).to(tl.int64)
    weights = unpack(
        scales_ptr, offsets_ptr, zeros_ptr, factors_ptr, minima_ptr, low_ptr, high_ptr, table_ptr,
        rows, start, INPUTS, LOW, HIGH, BLOCK, SPAN, ZERO, BLOCK_K,
    )  # fmt: skip
    columns = start * BLOCK_K + tl.arange(0, BLOCK_K)
    targets = out_ptr + places.to(tl.int64)[:, None] * INPUTS + columns[None, :]
    tl.store(targets, weights.to(out_ptr.dtype.element_ty), mask=real[:, None])


def expand(
    weight: PackedWeight, dtype: torch.dtype, ids: torch.Tensor | None = None
) -> torch.Tensor:
    """Those rows or all of them, with the inputs in their stored order."""
    (outputs, inputs), (tensors, sizes) = weight.shape, operands(weight, 256)
    out = weight.scales.new_empty((outputs if ids is None else len(ids), inputs), dtype=dtype)
    block_n = 2048 // sizes["BLOCK_K"]
    grid = triton.cdiv(len(out), block_n), inputs // sizes["BLOCK_K"]
    launch(expand_kernel, grid, out, ids, len(out), outputs, *tensors, BLOCK_N=block_n, **sizes)
    return out
