"""Write a step's keys and values to a quantized cache, in Triton. See `attention/codes.py`."""

import torch
import triton
import triton.language as tl

from ecusum_fast.kernels.attention import codes
from ecusum_fast.kernels.attention.paging import LayerCache
from ecusum_fast.kernels.attention.triton_codes import (
    ANCHOR,
    KEY_SCALES,
    PAGE,
    VALUE_SCALES,
    from_bfloat16,
)
from ecusum_fast.kernels.support.triton_launch import launch

LEAST_SCALE = tl.constexpr(codes.LEAST_SCALE)


@triton.jit
def _code(ratio: tl.tensor, KIND: tl.constexpr) -> tl.tensor:
    """Adding a power of two rounds to the codes' spacing, and leaves the count in the bits."""
    if KIND == "fp8":
        bits = ratio.to(tl.int32, bitcast=True)
        exponent = tl.maximum((bits >> 23) & 255, 121)
        rounded = tl.abs(ratio) + ((exponent + 20) << 23).to(tl.float32, bitcast=True)
        steps = rounded.to(tl.int32, bitcast=True) & 31
        code = ((exponent - 121) << 3) + steps + ((bits >> 24) & 128)
    else:
        code = (ratio + 12582912.0).to(tl.int32, bitcast=True) & 255
    return code


@triton.jit
def _encode(
    x: tl.tensor,
    codes_ptr: tl.tensor,
    scale_ptr: tl.tensor,
    inverse: tl.tensor,
    KIND: tl.constexpr,
    WIDTH: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """x: [1, BLOCK], or [2, BLOCK] for the two halves of each byte."""
    top = tl.max(x.to(tl.int32, bitcast=True) & 0x7FFFFFFF)  # As an integer, NaN is the largest.
    sound = top < 0x7F800000
    step = tl.maximum(top.to(tl.float32, bitcast=True) * inverse, LEAST_SCALE)
    bits = tl.where(sound, (step.to(tl.int32, bitcast=True) + 0xFFFF) >> 16, 0x7FC0)
    code = tl.where(sound, _code(tl.div_rn(x, from_bfloat16(bits)), KIND), 0)
    if KIND == "int4":
        code = (code & 15) << (tl.arange(0, 2)[:, None] * 4)
    places = tl.arange(0, BLOCK)
    tl.store(codes_ptr + places, tl.sum(code, axis=0).to(tl.int8), mask=places < WIDTH)
    tl.store(scale_ptr, bits.to(tl.int16))


@triton.jit
def codes_kernel(
    new_keys_ptr: tl.tensor,
    new_values_ptr: tl.tensor,
    keys_ptr: tl.tensor,
    values_ptr: tl.tensor,
    sides_ptr: tl.tensor,
    cells_ptr: tl.tensor,
    inverse: tl.tensor,
    KIND: tl.constexpr,
    KV_HEADS: tl.constexpr,
    DIM: tl.constexpr,
    WIDTH: tl.constexpr,
    PLANES: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """scale = max |x| / the largest code; code = x / scale. One program for a token's head."""
    token, head = tl.program_id(0), tl.program_id(1)
    cell = tl.load(cells_ptr + token).to(tl.int64)
    if cell < 0:
        return
    place, block = cell % PAGE, cell // PAGE * KV_HEADS + head
    places = tl.arange(0, BLOCK)[None, :]
    dims = tl.arange(0, PLANES)[:, None] * WIDTH + places
    real, sides = (places < WIDTH) & (dims < DIM), sides_ptr + block * (ANCHOR + DIM)
    first = token - place  # The page's first token, if it is of this step.
    if tl.load(cells_ptr + first, mask=first >= 0, other=-1) == cell - place:
        source = ((first // PAGE * KV_HEADS + head) * PAGE + first % PAGE) * DIM + dims
        key = tl.load(new_keys_ptr + source, mask=real, other=0.0)
        anchor = (key.to(tl.int32, bitcast=True) >> 16).to(tl.int16)
        if place == 0:
            tl.store(sides + ANCHOR + dims, anchor, mask=real)
    else:
        anchor = tl.load(sides + ANCHOR + dims, mask=real, other=0)
    own = ((token // PAGE * KV_HEADS + head) * PAGE + token % PAGE) * DIM + dims
    target = (block * PAGE + place) * WIDTH
    x = tl.load(new_keys_ptr + own, mask=real, other=0.0) - from_bfloat16(anchor)
    _encode(x, keys_ptr + target, sides + KEY_SCALES + place, inverse, KIND, WIDTH, BLOCK)
    x = tl.load(new_values_ptr + own, mask=real, other=0.0)
    _encode(x, values_ptr + target, sides + VALUE_SCALES + place, inverse, KIND, WIDTH, BLOCK)


def store_codes(
    plain: LayerCache, cache: LayerCache, sides: codes.Sides, cells: torch.Tensor
) -> None:
    """Token i of the step stands in cell i of `plain`, in float32."""
    _, kv_heads, _, width = cache.keys.shape
    launch(
        codes_kernel,
        (len(cells), kv_heads),
        plain.keys,
        plain.values,
        cache.keys,
        cache.values,
        sides.table.view(torch.int16),
        cells,
        1 / codes.LARGEST[sides.kind],
        KIND=sides.kind,
        KV_HEADS=kv_heads,
        DIM=sides.head_dim,
        WIDTH=width,
        PLANES=1 + (sides.kind == "int4"),
        BLOCK=triton.next_power_of_2(width),
        num_warps=1,
    )
