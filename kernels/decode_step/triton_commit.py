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
PLAIN = tl.constexpr(layout.PLAIN)
ALARMS = tl.constexpr(layout.ALARMS)
GENERATED = tl.constexpr(layout.GENERATED)
FAILED = tl.constexpr(layout.FAILED)
CUSUM_ALARM = tl.constexpr(layout.CUSUM_ALARM)
E_PROCESS_ALARM = tl.constexpr(layout.E_PROCESS_ALARM)
DRAWN = tl.constexpr(6)  # values that `commit` takes of a draw


@triton.jit
def recent_entropies(ints: tl.tensor, floats: tl.tensor, RING: tl.constexpr) -> tl.tuple:
    """The entropies in a slot's spike window, the latest first and then zeros, and their count."""
    length, age = tl.load(ints + LENGTH), tl.arange(0, RING)
    count = tl.minimum(length, tl.load(ints + SPIKE_WINDOW))
    places = floats + ENTROPIES + ((length - 1 - age) & (RING - 1))
    return tl.load(places, mask=age < count, other=0.0), count


@triton.jit
def commit(
    slot: tl.tuple, drawn: tl.tuple, recent: tl.tuple, out: tl.tensor, RING: tl.constexpr
) -> None:
    """a = min(1, w_rep r + w_ent u); x = ln(1 + lambda (a - mu0)); S = max(0, S + x).

    It appends the drawn token to the slot, and writes the row `out` of the record.
    """
    ints, floats, seen = slot
    token, entropy, logprob, r, plain_entropy, plain_logprob = drawn
    length, draws = tl.load(ints + LENGTH), tl.load(ints + DRAWS)
    monitored = (tl.load(ints + MONITORED) != 0) & (token != FAILED)
    sigmas, floor = tl.load(floats + SPIKE_SIGMAS), tl.load(floats + SPIKE_FLOOR)
    u = entropy_spike(recent[0], recent[1], entropy, tl.load(ints + SPIKE_WARMUP), sigmas, floor)
    # Spelled as fma, since both kernels that commit must round alike.
    a = tl.fma(tl.load(floats + REPETITION_WEIGHT), r, tl.load(floats + SPIKE_WEIGHT) * u)
    a = tl.minimum(a, 1.0)
    x = tl.log(1.0 + tl.load(floats + LAMBDA) * (a - tl.load(floats + MU0)))
    cusum = tl.maximum(tl.load(floats + CUSUM) + x, 0.0)
    log_e = tl.load(floats + LOG_E) + x
    alarms = tl.where(cusum >= tl.load(floats + TAU), CUSUM_ALARM, 0)
    alarms += tl.where(log_e >= tl.load(floats + LOG_E_LIMIT), E_PROCESS_ALARM, 0)
    tl.debug_barrier()  # Every thread reads the old slot before one overwrites it.

    tl.store(out, token.to(tl.float32))
    tl.store(out + 1, entropy)
    tl.store(out + 2, logprob)
    tl.store(out + 3, tl.where(monitored, u, 0.0))
    tl.store(out + 4, tl.where(monitored, r, 0.0))
    tl.store(out + 5, tl.where(monitored, a, 0.0))
    tl.store(out + 6, tl.where(monitored, cusum, 0.0))
    tl.store(out + 7, tl.where(monitored, log_e, 0.0))
    tl.store(out + PLAIN, plain_entropy)
    tl.store(out + PLAIN + 1, plain_logprob)
    tl.store(out + ALARMS, tl.where(monitored, alarms, 0).to(tl.float32))
    tl.store(floats + CUSUM, cusum, mask=monitored)
    tl.store(floats + LOG_E, log_e, mask=monitored)
    if token != FAILED:
        tl.store(ints + TOKENS + (length & (RING - 1)), token)
        tl.store(floats + ENTROPIES + (length & (RING - 1)), entropy)
        tl.store(ints + LENGTH, length + 1)
        tl.store(ints + DRAWS, draws + 1)
        tl.atomic_add(seen + token, GENERATED, sem="relaxed")  # A load would wait for memory.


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
    """A program takes the first token of a draft, and those after it while their guesses hold.

    drawn: float32 [rows, DRAWN], each row's token, entropy, log-probability and repetition, and
    its plain entropy and log-probability.
    """
    index = tl.program_id(0)
    slot = tl.load(slots_ptr + index).to(tl.int64)
    going = (slot >= 0) & (tl.load(guesses_ptr + index) >= 0)
    ints = ints_ptr + slot * (TOKENS + RING)
    floats = floats_ptr + slot * (ENTROPIES + RING)
    while going:
        row = drawn_ptr + index * DRAWN
        token, guess = tl.load(row).to(tl.int32), tl.load(guesses_ptr + index)
        entropy, logprob, r = tl.load(row + 1), tl.load(row + 2), tl.load(row + 3)
        drawn = (token, entropy, logprob, r, tl.load(row + 4), tl.load(row + 5))
        seen, out = seen_ptr + slot * flags_stride, record_ptr + index * RECORD_WIDTH
        commit((ints, floats, seen), drawn, recent_entropies(ints, floats, RING), out, RING)
        going = (guess >= 0) & (token == guess)
        index += 1
        tl.debug_barrier()  # One thread advanced the slot, and all of them read it next.
