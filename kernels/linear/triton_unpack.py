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
def _lane_entry(table_ptr: tl.tensor) -> tl.tensor:
    """Thread i of each warp gets entry i % 16 of the table. Triton takes it for one scalar."""
    lane = tl.inline_asm_elementwise("mov.u32 $0, %laneid;", "=r", [], tl.int32, True, 1)
    return tl.load(table_ptr + lane % 16)


@triton.jit
def _from_lane(entry: tl.tensor, codes: tl.tensor) -> tl.tensor:
    """Look 4-bit codes up in the warp's `_lane_entry`. Their higher bits make no difference."""
    shuffle: tl.constexpr = "shfl.sync.idx.b32 $0, $1, $2, 31, -1;"
    return tl.inline_asm_elementwise(shuffle, "=r,r,r", [entry, codes], tl.float32, True, 1)


@triton.jit
def _shrunk_e4m3(code: tl.tensor) -> tl.tensor:
    """Read bits 8 to 15 as an FP16's sign, lowest exponent bits and digits: 2^-8 of the FP8."""
    bits = (code & 0x8000) | ((code >> 1) & 0x3F80)
    return bits.to(tl.uint16).to(tl.float16, bitcast=True).to(tl.float32)


@triton.jit
def _weight(
    given: tl.tuple,
    table_ptr: tl.tensor,
    QUAD: tl.constexpr,
    BYTE: tl.constexpr,
    LOW: tl.constexpr,
    HIGH: tl.constexpr,
    ZERO: tl.constexpr,
    TYPE: tl.constexpr,
    SHUFFLE: tl.constexpr,
) -> tl.tensor:
    """That of input 4 * QUAD + BYTE of each word."""
    words, tops, zeros, scales, addends = given
    MASK: tl.constexpr = (1 << (LOW + HIGH)) - 1
    SHIFT: tl.constexpr = BYTE % 2 * 8 + (0 if HIGH > 0 else QUAD * LOW)
    if HIGH > 0:  # The planes are joined for four codes at once.
        words = (words >> (QUAD * LOW)) & (((1 << LOW) - 1) * 0x01010101)
        words |= ((tops >> (QUAD * HIGH)) & (((1 << HIGH) - 1) * 0x01010101)) << LOW
    half = words >> (BYTE // 2 * 16)
    if SHUFFLE:
        value = _from_lane(table_ptr, half >> SHIFT)
    elif table_ptr is not None:
        value = tl.load(table_ptr + ((half >> SHIFT) & MASK))
    elif ZERO < 0:
        value = _shrunk_e4m3(half << (8 - SHIFT))
    else:  # These bits are the float 2^(23 - SHIFT) + code. That spares a conversion.
        bits = (half & (MASK << SHIFT)) | ((150 - SHIFT) << 23)
        value = bits.to(tl.float32, bitcast=True) - (zeros + (1 << (23 - SHIFT)))
    return (value * scales + addends).to(TYPE)


@triton.jit
def _of_byte(
    given: tl.tuple,
    table_ptr: tl.tensor,
    BYTE: tl.constexpr,
    LOW: tl.constexpr,
    HIGH: tl.constexpr,
    ZERO: tl.constexpr,
    TYPE: tl.constexpr,
    SHUFFLE: tl.constexpr,
) -> tl.tensor:
    """The 8 / LOW weights in that byte of each word, along further axes."""
    weights = _weight(given, table_ptr, 0, BYTE, LOW, HIGH, ZERO, TYPE, SHUFFLE)
    if LOW == 4:
        weights = tl.join(
            weights, _weight(given, table_ptr, 1, BYTE, LOW, HIGH, ZERO, TYPE, SHUFFLE)
        )
    elif LOW == 2:
        even = tl.join(weights, _weight(given, table_ptr, 2, BYTE, LOW, HIGH, ZERO, TYPE, SHUFFLE))
        second = _weight(given, table_ptr, 1, BYTE, LOW, HIGH, ZERO, TYPE, SHUFFLE)
        odd = tl.join(second, _weight(given, table_ptr, 3, BYTE, LOW, HIGH, ZERO, TYPE, SHUFFLE))
        weights = tl.join(even, odd)
    return weights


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
    TYPE: tl.constexpr,
    SHUFFLE: tl.constexpr,
) -> tl.tensor:
    """[rows, BLOCK_K] in TYPE, from input start * BLOCK_K on. SPAN inputs share a factor.

    Nothing is masked: `rows` (int64) must exist, and BLOCK_K divide INPUTS. A ZERO of -1 is FP8.
    Every step has the shape of the words. Spread over the inputs first, Triton would convert each
    scale once for each weight, and pass float32 weights through shared memory.
    """
    places = (tl.arange(0, BLOCK_K * LOW // 32) + start * (BLOCK_K * LOW // 32))[None, :]
    words = tl.load(low_ptr + rows[:, None] * (INPUTS * LOW // 32) + places)
    tops = words
    if high_ptr is not None:
        tops = tl.load(high_ptr + rows[:, None] * (INPUTS * HIGH // 32) + places // (LOW // HIGH))
        tops >>= places % (LOW // HIGH) * (8 * HIGH // LOW)
    blocks = rows[:, None] * (INPUTS // BLOCK) + places // (BLOCK * LOW // 32)
    groups = rows[:, None] * (INPUTS // SPAN) + places // (SPAN * LOW // 32)
    scales = tl.load(scales_ptr + blocks).to(tl.float32)
    if factors_ptr is not None:
        factors = tl.load(factors_ptr + groups)
        if factors_ptr.dtype.element_ty == tl.uint8:  # These are the bits of FP8 numbers.
            scales *= _shrunk_e4m3(factors.to(tl.int32) << 8) * 256.0
        else:
            scales *= factors.to(tl.float32)
    if ZERO < 0:
        scales *= 256.0
    zeros, addends = tl.full([], ZERO, tl.float32), tl.zeros([], tl.float32)
    if zeros_ptr is not None:
        zeros = tl.load(zeros_ptr + blocks).to(tl.float32)
    if offsets_ptr is not None:
        addends = -tl.load(offsets_ptr + blocks).to(tl.float32)
        if minima_ptr is not None:
            addends *= tl.load(minima_ptr + groups).to(tl.float32)

    given = (words, tops, zeros, scales, addends)
    if SHUFFLE:
        table_ptr = _lane_entry(table_ptr)
    first = _of_byte(given, table_ptr, 0, LOW, HIGH, ZERO, TYPE, SHUFFLE)
    second = _of_byte(given, table_ptr, 1, LOW, HIGH, ZERO, TYPE, SHUFFLE)
    even = tl.join(first, _of_byte(given, table_ptr, 2, LOW, HIGH, ZERO, TYPE, SHUFFLE))
    odd = tl.join(second, _of_byte(given, table_ptr, 3, LOW, HIGH, ZERO, TYPE, SHUFFLE))
    # Triton 3.6 crashes where a product takes a reshape straight into shared memory, as on sm_90
    # and sm_100. These casts cost nothing, and stand between the two.
    bits = tl.join(even, odd).to(tl.int32 if TYPE.is_fp32() else tl.int16, bitcast=True)
    return tl.reshape(bits, (rows.shape[0], BLOCK_K)).to(TYPE, bitcast=True)


@cache
def _table(values: tuple[float, ...], device: torch.device) -> torch.Tensor | None:
    """Made at the first call, which is never one that a graph captures."""
    return torch.tensor(values, dtype=torch.float32, device=device) if values else None


def operands(weight: PackedWeight | None, most: int) -> tuple[list[Any], dict[str, Any]]:
    """What a kernel hands on to `unpack`, for a BLOCK_K of at `most` that."""
    if weight is None:
        unused = dict.fromkeys(("LOW", "HIGH", "BLOCK", "SPAN", "ZERO"), 0)
        return [None] * (len(PARTS) + 1), unused | {"BLOCK_K": most, "SHUFFLE": False}
    coding, inputs = weight.coding, weight.shape[1]
    tensors = [*(getattr(weight, name) for name in PARTS), _table(coding.table, weight.low.device)]
    block_k, (low, high) = math.gcd(inputs, most), coding.planes
    sizes = {"INPUTS": inputs, "LOW": low, "HIGH": high, "BLOCK": coding.block, "BLOCK_K": block_k}
    sizes["SPAN"] = coding.group or coding.block
    # Neither the interpreter nor AMD has NVIDIA's shuffle, so they load from the table.
    on_nvidia = weight.low.device.type != "cpu" and not torch.version.hip
    sizes["SHUFFLE"] = bool(coding.table) and on_nvidia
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
    SHUFFLE: tl.constexpr,
) -> None:
    """out[i] = w[ids[i]], or w[i], for i < count."""
    places = tl.program_id(0) * BLOCK_N + tl.arange(0, BLOCK_N)
    real, start, rows = places < count, tl.program_id(1), places
    if ids_ptr is not None:
        rows = tl.load(ids_ptr + places, mask=real, other=0)
    rows = tl.minimum(tl.maximum(rows, 0), outputs - 1).to(tl.int64)
    weights = unpack(
        scales_ptr, offsets_ptr, zeros_ptr, factors_ptr, minima_ptr, low_ptr, high_ptr, table_ptr,
        rows, start,
        INPUTS, LOW, HIGH, BLOCK, SPAN, ZERO, BLOCK_K, out_ptr.dtype.element_ty, SHUFFLE,
    )  # fmt: skip
    columns = start * BLOCK_K + tl.arange(0, BLOCK_K)
    targets = out_ptr + places.to(tl.int64)[:, None] * INPUTS + columns[None, :]
    tl.store(targets, weights, mask=real[:, None])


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
