"""Read a quantized cache in Triton, into registers. See `codes.py`."""

import triton
import triton.language as tl

from ecusum_fast.kernels.attention import paging

PAGE = tl.constexpr(paging.PAGE)
KEY_SCALES = tl.constexpr(paging.KEY_SCALES)
VALUE_SCALES = tl.constexpr(paging.VALUE_SCALES)
ANCHOR = tl.constexpr(paging.ANCHOR)


@triton.jit
def from_bfloat16(bits: tl.tensor) -> tl.tensor:
    """They come as int16, which every GPU and the interpreter treat alike."""
    return (bits.to(tl.int32) << 16).to(tl.float32, bitcast=True)


@triton.jit
def _decoded(stored: tl.tensor, high: tl.tensor, KIND: tl.constexpr) -> tl.tensor:
    """A code as the low bits of 2^23 is a float at once, with no conversion."""
    bits = stored.to(tl.int32)
    if KIND == "fp8":  # Its bits are an FP16's sign, lowest exponent bits and digits.
        half = ((bits << 7) & 0xBF80).to(tl.uint16).to(tl.float16, bitcast=True)
        value = half.to(tl.float32) * 256.0
    elif KIND == "int8":
        value = ((bits & 255) ^ 0x4B000080).to(tl.float32, bitcast=True) - 8388736.0
    else:
        bits = tl.where(high, bits >> 4, bits)
        value = ((bits & 15) ^ 0x4B000008).to(tl.float32, bitcast=True) - 8388616.0
    return value


@triton.jit
def load_codes(
    cache: tl.tuple,
    pages_ptr: tl.tensor,
    kv_head: tl.tensor,
    start: tl.tensor,
    stop: tl.tensor,
    KIND: tl.constexpr,
    KV_HEADS: tl.constexpr,
    DIM: tl.constexpr,
    BLOCK_N: tl.constexpr,
    BLOCK_D: tl.constexpr,
    KEYS: tl.constexpr,
) -> tl.tensor:
    """Float32 keys or values [BLOCK_N, BLOCK_D] from `start`, a page's first, and 0 from `stop`."""
    codes_ptr, sides_ptr = cache
    WIDTH: tl.constexpr = (DIM + 1) // 2 if KIND == "int4" else DIM
    columns, dims = start + tl.arange(0, BLOCK_N), tl.arange(0, BLOCK_D)[None, :]
    page = tl.load(pages_ptr + columns // PAGE, mask=columns < stop, other=0).to(tl.int64)
    block, places = page * KV_HEADS + kv_head, columns % PAGE
    sides, written = sides_ptr + block * (ANCHOR + DIM), (columns < stop)[:, None] & (dims < DIM)
    cells = (block * PAGE + places)[:, None] * WIDTH + (dims % WIDTH if KIND == "int4" else dims)
    codes = _decoded(tl.load(codes_ptr + cells, mask=written, other=0), dims >= WIDTH, KIND)
    scales_ptr = sides + (KEY_SCALES if KEYS else VALUE_SCALES) + places
    x = codes * from_bfloat16(tl.load(scales_ptr, mask=columns < stop, other=0))[:, None]
    if KEYS:
        x += from_bfloat16(tl.load(sides[:, None] + ANCHOR + dims, mask=written, other=0))
    return x
