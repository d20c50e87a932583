"""y_t = silu(bias + sum over j of w_j x_(t - width + 1 + j)), in Triton."""

import torch
import triton
import triton.language as tl

from ecusum_fast.kernels.convolution.inputs import Filter
from ecusum_fast.kernels.support.runs import Memory, Runs
from ecusum_fast.kernels.support.triton_launch import launch, strided
from ecusum_fast.kernels.support.triton_runs import load_run


@triton.jit
def _inputs(
    own: tl.tensor,
    stride: tl.tensor,
    logged: tl.tensor,
    held: tl.tensor,
    index: tl.tensor,
    replayed: tl.tensor,
    oldest: tl.tensor,
    wanted: tl.tensor,
    ROW: tl.constexpr,
) -> tl.tensor:
    """A run's inputs by `index`. Before 0 they are in the log, and before that in the state.

    `own` points to its first input, `logged` to the first replayed one and `held` past the state.
    """
    back = index + replayed
    x = tl.load(own + index.to(tl.int64) * stride, mask=wanted & (index >= 0), other=0.0)
    x = x.to(tl.float32)
    x += tl.load(logged + back * ROW, mask=wanted & (index < 0) & (back >= 0), other=0.0)
    return x + tl.load(held + back * ROW, mask=wanted & (back < 0) & (back >= oldest), other=0.0)


@triton.jit
def convolution_kernel(
    x_ptr: tl.tensor,
    stride: tl.tensor,
    weight_ptr: tl.tensor,
    bias_ptr: tl.tensor,
    states_ptr: tl.tensor,
    log_ptr: tl.tensor,
    runs_ptr: tl.tensor,
    out_ptr: tl.tensor,
    CHANNELS: tl.constexpr,
    WIDTH: tl.constexpr,
    SILU: tl.constexpr,
    STATE: tl.constexpr,
    ROW: tl.constexpr,
    BLOCK_T: tl.constexpr,
    BLOCK_W: tl.constexpr,
    BLOCK_C: tl.constexpr,
) -> None:
    """One run's block of channels, BLOCK_T tokens at a time. ROW is a row of the log or a state."""
    first, size, drafted, source, target, replayed, read, written = load_run(
        runs_ptr, tl.program_id(0)
    )
    if size == 0:
        return
    channels = (tl.program_id(1) * BLOCK_C + tl.arange(0, BLOCK_C))[None, :]
    real = channels < CHANNELS
    own, logged = x_ptr + first * stride + channels, log_ptr + read * ROW + channels
    held = states_ptr + source * STATE + (WIDTH - 1) * ROW + channels
    oldest = tl.where(source >= 0, 1 - WIDTH, 0)  # Without a state, earlier inputs are zeros.
    for start in range(0, size + drafted, BLOCK_T):
        tokens = (start + tl.arange(0, BLOCK_T))[:, None]
        wanted = real & (tokens < size + drafted)
        y = tl.zeros([BLOCK_T, BLOCK_C], tl.float32)
        if bias_ptr is not None:
            y += tl.load(bias_ptr + channels, mask=real, other=0.0)
        for tap in tl.static_range(WIDTH):
            index = tokens + (tap + 1 - WIDTH)
            x = _inputs(own, stride, logged, held, index, replayed, oldest, wanted, ROW)
            y += x * tl.load(weight_ptr + tap * CHANNELS + channels, mask=real, other=0.0)
            if tap == WIDTH - 1:
                rows = log_ptr + (written + tokens - size) * ROW + channels
                tl.store(rows, x, mask=wanted & (tokens >= size))
        if SILU:
            y *= tl.sigmoid(y)
        targets = out_ptr + (first + tokens) * CHANNELS + channels
        tl.store(targets, y.to(out_ptr.dtype.element_ty), mask=wanted)

    taps = tl.arange(0, BLOCK_W)[:, None]
    kept = real & (taps < WIDTH - 1)
    last = _inputs(own, stride, logged, held, size + taps + 1 - WIDTH, replayed, oldest, kept, ROW)
    tl.debug_barrier()  # The state may move up in place, so every thread must have read it.
    tl.store(states_ptr + target * STATE + taps * ROW + channels, last, mask=kept)


def convolution(x: torch.Tensor, taps: Filter, memory: Memory, runs: Runs) -> torch.Tensor:
    """See `reference.convolution`."""
    (width, channels), out = taps.weight.shape, x.new_empty(x.shape)
    tokens, block = (1, 512) if runs.decoding else (8, 128)
    launch(
        convolution_kernel,
        (len(runs.table), triton.cdiv(channels, block)),
        *strided(x),
        taps.weight,
        taps.bias,
        memory.states,
        memory.log,
        runs.table,
        out,
        CHANNELS=channels,
        WIDTH=width,
        SILU=taps.silu,
        STATE=memory.states.shape[1],
        ROW=memory.log.shape[1],
        BLOCK_T=tokens,
        BLOCK_W=triton.next_power_of_2(max(1, width - 1)),
        BLOCK_C=block,
        num_warps=4,
    )
    return out
