"""The serial end of the decode step in Triton: the monitor's few scalars, and the slot's state."""

import triton
import triton.language as tl

from ecusum_fast.kernels.decode_step import layout
from ecusum_fast.kernels.decode_step.triton_monitor import entropy_spike

# A kernel may read a global only if it is a constexpr.
DRAWS = tl.constexpr(layout.DRAWS)
LENGTH = tl.constexpr(layout.LENGTH)
MONITORED = tl.constexpr(layout.MONITORED)
SPIKE_WINDOW = tl.constexpr(layout.SPIKE_WINDOW)
SPIKE_WARMUP = tl.constexpr(layout.SPIKE_WARMUP)
TOKENS = tl.constexpr(layout.TOKENS)
REPETITION_WEIGHT = tl.constexpr(layout.REPETITION_WEIGHT)
SPIKE_WEIGHT = tl.constexpr(layout.SPIKE_WEIGHT)
SPIKE_SIGMAS = tl.constexpr(layout.SPIKE_SIGMAS)
SPIKE_FLOOR = tl.constexpr(layout.SPIKE_FLOOR)
MU0 = tl.constexpr(layout.MU0)
LAMBDA = tl.constexpr(layout.LAMBDA)
TAU = tl.constexpr(layout.TAU)
LOG_E_LIMIT = tl.constexpr(layout.LOG_E_LIMIT)
CUSUM = tl.constexpr(layout.CUSUM)
LOG_E = tl.constexpr(layout.LOG_E)
ENTROPIES = tl.constexpr(layout.ENTROPIES)
RECORD_WIDTH = tl.constexpr(layout.RECORD_WIDTH)
GENERATED = tl.constexpr(layout.GENERATED)
FAILED = tl.constexpr(layout.FAILED)
CUSUM_ALARM = tl.constexpr(layout.CUSUM_ALARM)
E_PROCESS_ALARM = tl.constexpr(layout.E_PROCESS_ALARM)


@triton.jit
def _monitor(
    ints: tl.tensor,
    floats: tl.tensor,
    r: tl.tensor,
    entropy: tl.tensor,
    out: tl.tensor,
    RING: tl.constexpr,
) -> None:
    """a = min(1, w_rep r + w_ent u); x = ln(1 + lambda (a - mu0)); S = max(0, S + x)."""
    length = tl.load(ints + LENGTH)
    u = entropy_spike(
        floats + ENTROPIES,
        length,
        entropy,
        tl.load(ints + SPIKE_WINDOW),
        tl.load(ints + SPIKE_WARMUP),
        tl.load(floats + SPIKE_SIGMAS),
        tl.load(floats + SPIKE_FLOOR),
        RING,
    )
    a = tl.load(floats + REPETITION_WEIGHT) * r + tl.load(floats + SPIKE_WEIGHT) * u
    a = tl.minimum(a, 1.0)
    x = tl.log(1.0 + tl.load(floats + LAMBDA) * (a - tl.load(floats + MU0)))
    cusum = tl.maximum(tl.load(floats + CUSUM) + x, 0.0)
    log_e = tl.load(floats + LOG_E) + x
    alarms = tl.where(cusum >= tl.load(floats + TAU), CUSUM_ALARM, 0)
    alarms += tl.where(log_e >= tl.load(floats + LOG_E_LIMIT), E_PROCESS_ALARM, 0)
    tl.debug_barrier()  # Every thread reads the old statistics before one overwrites them.
    tl.store(floats + CUSUM, cusum)
    tl.store(floats + LOG_E, log_e)
    tl.store(out + 3, u)
    tl.store(out + 4, r)
    tl.store(out + 5, a)
    tl.store(out + 6, cusum)
    tl.store(out + 7, log_e)
    tl.store(out + 8, alarms.to(tl.float32))


@triton.jit
def commit_kernel(
    drawn_ptr: tl.tensor,
    slots_ptr: tl.tensor,
    guesses_ptr: tl.tensor,
    ints_ptr: tl.tensor,
    floats_ptr: tl.tensor,
    seen_ptr: tl.tensor,
    flags_stride: tl.tensor,
    record_ptr: tl.tensor,
    RING: tl.constexpr,
) -> None:
    """A program takes its row's token, and those of the rows after it while their guesses hold.

    drawn: float32 [rows, 4], each row's token, entropy, log-probability and repetition.
    """
    index = tl.program_id(0)
    slot = tl.load(slots_ptr + index).to(tl.int64)
    if slot < 0:
        return
    ints = ints_ptr + slot * (TOKENS + RING)
    floats = floats_ptr + slot * (ENTROPIES + RING)
    going, columns = slot >= 0, tl.arange(0, 16)
    while going:
        drawn, out = drawn_ptr + index * 4, record_ptr + index * RECORD_WIDTH
        token, entropy = tl.load(drawn).to(tl.int32), tl.load(drawn + 1)
        length, draws = tl.load(ints + LENGTH), tl.load(ints + DRAWS)
        met_ptr = seen_ptr + slot * flags_stride + token
        met = tl.load(met_ptr, mask=token != FAILED, other=0)
        first = tl.load(drawn + columns, mask=columns < 3, other=0.0)
        tl.store(out + columns, first, mask=columns < RECORD_WIDTH)
        tl.debug_barrier()  # Other threads write the rest of the record, and the slot, after this.
        if token != FAILED:
            if tl.load(ints + MONITORED) != 0:
                _monitor(ints, floats, tl.load(drawn + 3), entropy, out, RING)
            tl.store(ints + TOKENS + (length & (RING - 1)), token)
            tl.store(floats + ENTROPIES + (length & (RING - 1)), entropy)
            tl.store(met_ptr, met + GENERATED)
            tl.store(ints + LENGTH, length + 1)
            tl.store(ints + DRAWS, draws + 1)
        guess = tl.load(guesses_ptr + index)
        going = (guess >= 0) & (token == guess)
        index += 1
        tl.debug_barrier()  # One thread advanced the slot, and all of them read it next.
