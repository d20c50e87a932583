"""y = x W_e^T + b_e for each pair of a token and an expert e, in one launch."""

import torch
import triton
import triton.language as tl

from ecusum_fast.kernels.experts import inputs
from ecusum_fast.kernels.experts.inputs import ExpertWeights, Groups, Mxfp4Weight, PackedExperts
from ecusum_fast.kernels.linear.triton import in_stored_order
from ecusum_fast.kernels.linear.triton_blocks import ProductBlocks, launch_options
from ecusum_fast.kernels.linear.triton_unpack import operands, unpack
from ecusum_fast.kernels.support.triton_launch import launch

MX_BLOCK = tl.constexpr(inputs.MX_BLOCK)


@triton.jit
def _e2m1(codes: tl.tensor) -> tl.tensor:
    """Read as an FP16's sign, two lowest exponent bits and first digit, it is 2^-14 as large."""
    bits = ((codes & 8) << 12) | ((codes & 7) << 9)
    return bits.to(tl.uint16).to(tl.float16, bitcast=True).to(tl.float32) * 16384.0


@triton.jit
def _unpacked(
    codes_ptr: tl.tensor,
    exponents_ptr: tl.tensor,
    rows: tl.tensor,
    real: tl.tensor,
    start: tl.tensor,
    INPUTS: tl.constexpr,
    BLOCK_N: tl.constexpr,
    BLOCK_K: tl.constexpr,
) -> tl.tensor:
    """float32 [BLOCK_N, BLOCK_K] of those rows of MXFP4 weights, from input `start` on."""
    pairs = (start // 2 + tl.arange(0, BLOCK_K // 2))[None, :]
    sources = codes_ptr + rows[:, None] * (INPUTS // 2) + pairs
    codes = tl.load(sources, mask=real[:, None] & (pairs < INPUTS // 2), other=0).to(tl.int32)
    blocks = tl.arange(0, BLOCK_K // MX_BLOCK)[None, :] + start // MX_BLOCK
    scaled = real[:, None] & (blocks < INPUTS // MX_BLOCK)
    places = exponents_ptr + rows[:, None] * (INPUTS // MX_BLOCK) + blocks
    scales = (tl.load(places, mask=scaled, other=0).to(tl.int32) << 23).to(tl.float32, bitcast=True)
    values = tl.interleave(_e2m1(codes), _e2m1(codes >> 4))
    values = tl.reshape(values, (BLOCK_N, BLOCK_K // MX_BLOCK, MX_BLOCK)) * scales[:, :, None]
    return tl.reshape(values, (BLOCK_N, BLOCK_K))


@triton.jit
def experts_kernel(
    x_ptr: tl.tensor,
    weight_ptr: tl.tensor,
    exponents_ptr: tl.tensor,
    bias_ptr: tl.tensor,
    order_ptr: tl.tensor,
    starts_ptr: tl.tensor,
    out_ptr: tl.tensor,
    scales_ptr: tl.tensor,
    offsets_ptr: tl.tensor,
    zeros_ptr: tl.tensor,
    factors_ptr: tl.tensor,
    minima_ptr: tl.tensor,
    low_ptr: tl.tensor,
    high_ptr: tl.tensor,
    table_ptr: tl.tensor,
    LOW: tl.constexpr,
    HIGH: tl.constexpr,
    BLOCK: tl.constexpr,
    SPAN: tl.constexpr,
    ZERO: tl.constexpr,
    SHUFFLE: tl.constexpr,
    EXPERTS: tl.constexpr,
    OUTPUTS: tl.constexpr,
    INPUTS: tl.constexpr,
    SPREAD: tl.constexpr,
    WIDEN: tl.constexpr,
    BLOCK_E: tl.constexpr,
    BLOCK_M: tl.constexpr,
    BLOCK_N: tl.constexpr,
    BLOCK_K: tl.constexpr,
) -> None:
    """A tile is up to BLOCK_M pairs of one expert. Pair p reads row p // SPREAD of x.

    The grid has room for the most tiles that any routing gives, so a CUDA graph may hold it, and
    each program finds its own. With exponents, the weights are MXFP4 codes. With scales, they are
    in the common packed layout.
    """
    tile, each = tl.program_id(0), tl.arange(0, BLOCK_E)
    starts = tl.load(starts_ptr + each, mask=each < EXPERTS, other=0).to(tl.int32)
    ends = tl.load(starts_ptr + each + 1, mask=each < EXPERTS, other=0).to(tl.int32)
    tiles = tl.cdiv(ends - starts, BLOCK_M)
    so_far = tl.cumsum(tiles, axis=0)
    expert = tl.sum((so_far <= tile).to(tl.int32), axis=0)
    if expert >= EXPERTS:
        return
    first = tl.sum(tl.where(each == expert, starts + (tile - so_far + tiles) * BLOCK_M, 0), axis=0)
    places = first + tl.arange(0, BLOCK_M)
    has_pair = places < tl.load(starts_ptr + expert + 1)
    pairs = tl.load(order_ptr + places, mask=has_pair, other=0)
    columns = tl.program_id(1) * BLOCK_N + tl.arange(0, BLOCK_N)
    rows, has_column = expert.to(tl.int64) * OUTPUTS + columns, columns < OUTPUTS
    sources = x_ptr + (pairs // SPREAD)[:, None] * INPUTS

    total = tl.zeros([BLOCK_N, BLOCK_M], tl.float32)
    for start in range(0, INPUTS, BLOCK_K):
        depth = (start + tl.arange(0, BLOCK_K))[None, :]
        x = tl.load(sources + depth, mask=has_pair[:, None] & (depth < INPUTS), other=0.0)
        if WIDEN:
            x = x.to(tl.float32)
        if exponents_ptr is not None:
            weight = _unpacked(
                weight_ptr, exponents_ptr, rows, has_column, start, INPUTS, BLOCK_N, BLOCK_K
            )
        elif scales_ptr is not None:
            weight = unpack(
                scales_ptr, offsets_ptr, zeros_ptr, factors_ptr, minima_ptr, low_ptr, high_ptr,
                table_ptr, tl.where(has_column, rows, 0), start // BLOCK_K,
                INPUTS, LOW, HIGH, BLOCK, SPAN, ZERO, BLOCK_K, x.dtype, SHUFFLE,
            )  # fmt: skip
        else:
            real = has_column[:, None] & (depth < INPUTS)
            weight = tl.load(weight_ptr + rows[:, None] * INPUTS + depth, mask=real, other=0.0)
        total = tl.dot(weight.to(x.dtype), tl.trans(x), total, input_precision="ieee")
    total = tl.trans(total)
    if bias_ptr is not None:
        total += tl.load(bias_ptr + rows, mask=has_column, other=0.0).to(tl.float32)[None, :]
    targets = out_ptr + pairs[:, None] * OUTPUTS + columns[None, :]
    real_out = has_pair[:, None] & has_column[None, :]
    tl.store(targets, total.to(out_ptr.dtype.element_ty), mask=real_out)


def experts(x: torch.Tensor, weights: ExpertWeights, groups: Groups) -> torch.Tensor:
    """See `reference.experts`."""
    (weight, bias), pairs = weights, len(groups.order)
    count, outputs, depth = weight.shape
    out = x.new_empty((pairs, outputs))
    stored: tuple = (weight, None)
    packed = weight.weight if isinstance(weight, PackedExperts) else None
    if isinstance(weight, Mxfp4Weight):
        stored = weight.codes, weight.exponents
    elif packed is not None:
        stored, x = (None, None), in_stored_order(x, packed)
    blocks = ProductBlocks(64 if pairs > 16 * count else 16, 64, 64, warps=4, stages=3, waves=0)
    options, most = launch_options(x, blocks)
    tensors, sizes = operands(packed, most)
    launch(
        experts_kernel,
        (min(pairs, count) + pairs // options["BLOCK_M"], triton.cdiv(outputs, options["BLOCK_N"])),
        x.contiguous(),
        *stored,
        bias,
        *groups,
        out,
        *tensors,
        EXPERTS=count,
        OUTPUTS=outputs,
        SPREAD=pairs // max(1, len(x)),
        BLOCK_E=triton.next_power_of_2(count),
        **sizes | {"INPUTS": depth},
        **options,
    )
    return out
