"""The decode step in Triton: one launch for the batch, one program for each sequence."""

import torch
import triton
import triton.language as tl

from ecusum_fast.kernels.decode_step import layout
from ecusum_fast.kernels.decode_step.state import DecodeState
from ecusum_fast.kernels.decode_step.triton_cut import raise_cut
from ecusum_fast.kernels.decode_step.triton_monitor import entropy_spike, flag_repeats, repetition
from ecusum_fast.kernels.decode_step.triton_sampler import INF, draw, scan
from ecusum_fast.kernels.support.triton_launch import launch

# A kernel may read a global only if it is a constexpr.
KEY_LOW = tl.constexpr(layout.KEY_LOW)
KEY_HIGH = tl.constexpr(layout.KEY_HIGH)
DRAWS = tl.constexpr(layout.DRAWS)
LENGTH = tl.constexpr(layout.LENGTH)
MONITORED = tl.constexpr(layout.MONITORED)
NGRAM = tl.constexpr(layout.NGRAM)
WINDOW = tl.constexpr(layout.WINDOW)
SPIKE_WINDOW = tl.constexpr(layout.SPIKE_WINDOW)
SPIKE_WARMUP = tl.constexpr(layout.SPIKE_WARMUP)
BLOCK_UNTIL = tl.constexpr(layout.BLOCK_UNTIL)
BLOCK_NGRAM = tl.constexpr(layout.BLOCK_NGRAM)
TOP_K = tl.constexpr(layout.TOP_K)
TOKENS = tl.constexpr(layout.TOKENS)
INVERSE_TEMPERATURE = tl.constexpr(layout.INVERSE_TEMPERATURE)
CUT = tl.constexpr(layout.CUT)
PENALTY = tl.constexpr(layout.PENALTY)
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
TOP_P = tl.constexpr(layout.TOP_P)
PRESENCE_PENALTY = tl.constexpr(layout.PRESENCE_PENALTY)
ENTROPIES = tl.constexpr(layout.ENTROPIES)
RECORD_WIDTH = tl.constexpr(layout.RECORD_WIDTH)
FAILED = tl.constexpr(layout.FAILED)
CUSUM_ALARM = tl.constexpr(layout.CUSUM_ALARM)
E_PROCESS_ALARM = tl.constexpr(layout.E_PROCESS_ALARM)


@triton.jit
def _monitor(
    ints: tl.tensor,
    floats: tl.tensor,
    token: tl.tensor,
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
    r = repetition(
        ints + TOKENS, length, token, tl.load(ints + NGRAM), tl.load(ints + WINDOW), RING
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
def _step_row(
    row: tl.tuple,
    tables: tl.tuple,
    out: tl.tensor,
    RING: tl.constexpr,
    SPAN: tl.constexpr,
    TILES: tl.constexpr,
) -> tl.tensor:
    """Draw from one row of logits, advance the slot, and return the token."""
    ints, floats, values, live = tables
    seen, banned = row[5], row[7]
    length, draws = tl.load(ints + LENGTH), tl.load(ints + DRAWS)
    block_ngram, window = tl.load(ints + BLOCK_NGRAM), tl.load(ints + WINDOW)
    monitored = tl.load(ints + MONITORED) != 0
    columns = tl.arange(0, 16)
    tl.store(
        out + columns, tl.where(columns == 0, FAILED, 0).to(tl.float32), columns < RECORD_WIDTH
    )

    flagged = length < tl.load(ints + BLOCK_UNTIL)
    if flagged:
        flag_repeats(ints + TOKENS, length, block_ngram, window, banned, 1, RING)
    top = scan(row, flagged, values, SPAN)
    blocking = flagged & (top > -INF)
    if flagged & (top == -INF):
        top = scan(row, blocking, values, SPAN)

    token = tl.full([], FAILED, tl.int32)
    entropy = tl.zeros([], tl.float32)
    logprob = tl.zeros([], tl.float32)
    if (top > -INF) & (top < INF):
        scale, cut = tl.load(floats + INVERSE_TEMPERATURE), tl.load(floats + CUT)
        top_k, top_p = tl.load(ints + TOP_K), tl.load(floats + TOP_P)
        if (top_k > 0) | (top_p < 1):
            cut = raise_cut((row, blocking, top, values, live), scale, cut, top_k, top_p, TILES)
        key_low = tl.load(ints + KEY_LOW).to(tl.uint32, bitcast=True).to(tl.uint64)
        key_high = tl.load(ints + KEY_HIGH).to(tl.uint32, bitcast=True).to(tl.uint64)
        zero = tl.zeros([], tl.int32)
        word, _, _, _ = tl.philox((key_high << 32) | key_low, draws, zero, zero, zero)
        uniform = word.to(tl.float64) * 2.3283064365386963e-10  # 2^-32
        token, entropy, logprob = draw(
            row, blocking, top, scale, cut, uniform, values, live, SPAN, TILES
        )
    tl.debug_barrier()
    if flagged:
        flag_repeats(ints + TOKENS, length, block_ngram, window, banned, 0, RING)

    if token != FAILED:
        if monitored:
            _monitor(ints, floats, token, entropy, out, RING)
        tl.store(ints + TOKENS + (length & (RING - 1)), token)
        tl.store(floats + ENTROPIES + (length & (RING - 1)), entropy)
        tl.store(seen + token, 1)
        tl.store(ints + LENGTH, length + 1)
        tl.store(ints + DRAWS, draws + 1)
        tl.store(out, token.to(tl.float32))
        tl.store(out + 1, entropy)
        tl.store(out + 2, logprob)
    return token


@triton.jit
def decode_step_kernel(
    logits_ptr: tl.tensor,
    width: tl.tensor,
    vocab: tl.tensor,
    slots_ptr: tl.tensor,
    guesses_ptr: tl.tensor,
    ints_ptr: tl.tensor,
    floats_ptr: tl.tensor,
    marked_ptr: tl.tensor,
    values_ptr: tl.tensor,
    live_ptr: tl.tensor,
    banned_ptr: tl.tensor,
    seen_ptr: tl.tensor,
    flags_stride: tl.tensor,
    record_ptr: tl.tensor,
    RING: tl.constexpr,
    SPAN: tl.constexpr,
    TILES: tl.constexpr,
) -> None:
    """w ~ p, where p is softmax(logits / T) over the tokens that top-k, top-p and min-p keep.

    A program walks on through the rows after its own for as long as it draws their guesses.
    """
    index = tl.program_id(0).to(tl.int64)  # 14,135 rows of logits pass 2^31 elements.
    slot = tl.load(slots_ptr + index).to(tl.int64)
    if slot < 0:
        return
    ints = ints_ptr + slot * (TOKENS + RING)
    floats = floats_ptr + slot * (ENTROPIES + RING)
    tables = (ints, floats, values_ptr + slot * TILES, live_ptr + slot * TILES)
    banned, seen = banned_ptr + slot * flags_stride, seen_ptr + slot * flags_stride
    penalty, presence = tl.load(floats + PENALTY), tl.load(floats + PRESENCE_PENALTY)
    going = slot >= 0
    while going:
        logits = logits_ptr + index * width
        row = (logits, width, vocab, marked_ptr, penalty, seen, presence, banned)
        token = _step_row(row, tables, record_ptr + index * RECORD_WIDTH, RING, SPAN, TILES)
        guess = tl.load(guesses_ptr + index)
        going = (guess >= 0) & (token == guess)
        index += 1
        tl.debug_barrier()  # One thread advanced the slot, and all of them read it next.


def decode_step(
    logits: torch.Tensor,
    slots: torch.Tensor,
    state: DecodeState,
    record: torch.Tensor,
    guesses: torch.Tensor | None = None,
) -> None:
    """See `reference.decode_step`."""
    state.check(logits)
    values, live, banned = state.workspace
    launch(
        decode_step_kernel,
        (len(logits),),
        logits.contiguous(),
        logits.shape[1],
        state.vocab,
        slots,
        torch.full_like(slots, -1) if guesses is None else guesses,
        state.ints,
        state.floats,
        state.marked,
        values,
        live,
        banned,
        state.seen,
        banned.stride(0),
        record,
        RING=state.ring,
        SPAN=32,
        TILES=values.shape[1],
        num_warps=8,
        # Pipelining would move loads across the barriers that order the scratch.
        num_stages=1,
        # Left alone, ptxas stops at 128 registers and spills. AMD's compiler has no such option.
        **({} if torch.version.hip else {"maxnreg": 255}),
    )
