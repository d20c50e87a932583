"""The recurrence over a prompt, in blocks of 16 tokens whose work is all matrix products.

With g the running sum of the log decays in a block, and D[i, j] = exp(g_i - g_j) for j <= i:

    U = (I + beta (K K^T) * D below its diagonal)^-1 beta (V - exp(g) K S^T)
    Y = exp(g) Q S^T + ((Q K^T) * D) U
    S = exp(g_last) S + U^T (exp(g_last - g) K)

Under Mamba-2, U is just dt V.
"""

import triton
import triton.language as tl

from ecusum_fast.kernels.recurrence import inputs
from ecusum_fast.kernels.support.triton_runs import load_run

TOKENS = tl.constexpr(16)
NORM_EPS = tl.constexpr(inputs.NORM_EPS)


@triton.jit
def in_blocks(size: tl.tensor, replayed: tl.tensor) -> tl.tensor:
    """How many of a run's tokens this kernel takes. The step kernel goes on from there."""
    return tl.where(replayed == 0, size // TOKENS * TOKENS, 0)


@triton.jit
def step_size(x: tl.tensor, low: tl.tensor, high: tl.tensor) -> tl.tensor:
    """softplus(x), within its limits. A NaN stays one."""
    step = tl.where(x > 20, x, tl.log(1 + tl.exp(x)))
    return tl.where(step < low, low, tl.where(step > high, high, step))


@triton.jit
def _squares(x: tl.tensor) -> tl.tensor:
    """[slices, tokens, key] to each token's sum, [1, tokens, 1]."""
    return tl.sum(tl.sum(x * x, axis=2), axis=0)[None, :, None]


@triton.jit
def _product(left: tl.tensor, right: tl.tensor, PRECISION: tl.constexpr) -> tl.tensor:
    """Over the whole key, of operands in slices."""
    return tl.sum(tl.dot(left, right, input_precision=PRECISION), axis=0)


@triton.jit
def _inverse(below: tl.tensor, PRECISION: tl.constexpr) -> tl.tensor:
    """(I + below)^-1 of a strictly lower triangle, from that of its diagonal blocks of 2, 4 and 8.

    The series in powers of `below` is no longer, but cancels badly where a loop repeats its keys.
    """
    rows, columns = tl.arange(0, TOKENS)[:, None], tl.arange(0, TOKENS)[None, :]
    inverse = tl.where(rows == columns, 1.0, tl.where((rows ^ columns) == 1, -below, 0.0))
    for level in tl.static_range(1, 4):
        corners = tl.where(((rows ^ columns) >> level) == 1, below, 0.0)
        carried = tl.dot(corners, inverse, input_precision=PRECISION)
        inverse -= tl.dot(inverse, carried, input_precision=PRECISION)
    return inverse


@triton.jit
def recurrence_blocks_kernel(
    query_ptr: tl.tensor,
    query_stride: tl.tensor,
    key_ptr: tl.tensor,
    key_stride: tl.tensor,
    value_ptr: tl.tensor,
    value_stride: tl.tensor,
    step_ptr: tl.tensor,
    step_stride: tl.tensor,
    strength_ptr: tl.tensor,
    strength_stride: tl.tensor,
    rate_ptr: tl.tensor,
    bias_ptr: tl.tensor,
    skip_ptr: tl.tensor,
    low: tl.tensor,
    high: tl.tensor,
    states_ptr: tl.tensor,
    runs_ptr: tl.tensor,
    out_ptr: tl.tensor,
    HEADS: tl.constexpr,
    GROUP: tl.constexpr,
    KEY_DIM: tl.constexpr,
    VALUE_DIM: tl.constexpr,
    STATE: tl.constexpr,
    BLOCK_K: tl.constexpr,
    BLOCK_V: tl.constexpr,
    SLICES: tl.constexpr,
    PRECISION: tl.constexpr,
) -> None:
    """BLOCK_V values of one head, through the whole blocks of one run.

    Keys, queries and the state are cut into SLICES along the key, one for each warp. Whole, every
    warp would hold all of them, and spill.
    """
    first, size, _, source, target, replayed, _, _ = load_run(runs_ptr, tl.program_id(0))
    count = in_blocks(size, replayed)
    if count == 0:
        return
    head, values = tl.program_id(1), tl.program_id(2) * BLOCK_V + tl.arange(0, BLOCK_V)
    dims = tl.arange(0, SLICES)[:, None] * (BLOCK_K // SLICES) + tl.arange(0, BLOCK_K // SLICES)
    at_key, has_dim = head // GROUP * KEY_DIM + dims[:, None, :], (dims < KEY_DIM)[:, None, :]
    at_value, has_value = head * VALUE_DIM + values[None, :], (values < VALUE_DIM)[None, :]
    # The state is held transposed, [slice, key, value], as each product wants it.
    cells = at_value[None, :, :] * KEY_DIM + dims[:, :, None]
    real = has_value[None, :, :] & (dims < KEY_DIM)[:, :, None]
    state = tl.zeros([SLICES, BLOCK_K // SLICES, BLOCK_V], tl.float32)
    if source >= 0:
        state = tl.load(states_ptr + source * STATE + cells, mask=real, other=0.0)
    rate, bias = tl.load(rate_ptr + head), tl.load(bias_ptr + head)
    order = tl.arange(0, TOKENS)
    age = order[:, None] - order[None, :]

    for start in range(0, count, TOKENS):
        tokens = first + start + order
        step = tl.load(step_ptr + tokens * step_stride + head).to(tl.float32)
        step = step_size(step + bias, low, high)
        # Each span has its own sum: a difference of two long ones would lose a short one's digits.
        logs = rate * step
        spans = tl.cumsum(tl.where(age > 0, logs[:, None], 0.0), axis=0)
        decays = tl.where(age >= 0, tl.exp(spans), 0.0)
        so_far = tl.exp(tl.cumsum(logs, axis=0))[:, None]
        to_end = tl.exp(tl.sum(tl.where(age < 0, logs[None, :], 0.0), axis=1))[:, None]

        rows = tokens[:, None]
        key = tl.load(key_ptr + rows[None, :, :] * key_stride + at_key, mask=has_dim, other=0.0)
        sources = query_ptr + rows[None, :, :] * query_stride + at_key
        key, query = key.to(tl.float32), tl.load(sources, mask=has_dim, other=0.0).to(tl.float32)
        if strength_ptr is not None:
            key *= tl.rsqrt(_squares(key) + NORM_EPS)
            query *= tl.rsqrt((_squares(query) + NORM_EPS) * KEY_DIM)
        across = tl.permute(key, (0, 2, 1))
        y = so_far * _product(query, state, PRECISION)
        overlaps = _product(query, across, PRECISION) * decays

        value = tl.load(value_ptr + rows * value_stride + at_value, mask=has_value, other=0.0)
        value = value.to(tl.float32)
        if strength_ptr is not None:
            beta = tl.load(strength_ptr + tokens * strength_stride + head).to(tl.float32)
            beta = tl.sigmoid(beta)[:, None]
            missed = beta * (value - so_far * _product(key, state, PRECISION))
            likeness = beta * _product(key, across, PRECISION) * decays
            inverse = _inverse(tl.where(age > 0, likeness, 0.0), PRECISION)
            update = tl.dot(inverse, missed, input_precision=PRECISION)
        else:
            update = step[:, None] * value
        y += tl.dot(overlaps, update, input_precision=PRECISION)
        if skip_ptr is not None:
            y += tl.load(skip_ptr + head) * value
        targets = out_ptr + rows * (HEADS * VALUE_DIM) + at_value
        tl.store(targets, y.to(out_ptr.dtype.element_ty), mask=has_value)
        lasting = tl.broadcast_to((update * to_end)[None, :, :], (SLICES, TOKENS, BLOCK_V))
        state *= tl.exp(tl.sum(logs, axis=0))
        state += tl.dot(across, lasting, input_precision=PRECISION)
    tl.store(states_ptr + target * STATE + cells, state, mask=real)
