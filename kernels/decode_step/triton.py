"""The decode step in Triton: scan all rows in pieces, draw from each, and commit what holds.

Only the last launch is serial in a sequence's rows, so a few long drafts still fill the device.
"""

import torch
import triton
import triton.language as tl

from ecusum_fast.kernels.decode_step import layout
from ecusum_fast.kernels.decode_step.state import DecodeState
from ecusum_fast.kernels.decode_step.triton_commit import commit_kernel
from ecusum_fast.kernels.decode_step.triton_cut import raise_cut
from ecusum_fast.kernels.decode_step.triton_monitor import flag_repeats, repetition
from ecusum_fast.kernels.decode_step.triton_sampler import INF, TILE, draw, highest, scan
from ecusum_fast.kernels.support.triton_launch import launch, roomy

_SCANNED = 16  # tiles at a time: a row of the target model has work for 38 programs
_PROGRAMS = 4096  # A scan splits its rows no further than it takes to have these.

# A kernel may read a global only if it is a constexpr.
KEY_LOW = tl.constexpr(layout.KEY_LOW)
KEY_HIGH = tl.constexpr(layout.KEY_HIGH)
DRAWS = tl.constexpr(layout.DRAWS)
LENGTH = tl.constexpr(layout.LENGTH)
MONITORED = tl.constexpr(layout.MONITORED)
NGRAM = tl.constexpr(layout.NGRAM)
WINDOW = tl.constexpr(layout.WINDOW)
BLOCK_UNTIL = tl.constexpr(layout.BLOCK_UNTIL)
BLOCK_NGRAM = tl.constexpr(layout.BLOCK_NGRAM)
TOP_K = tl.constexpr(layout.TOP_K)
TOKENS = tl.constexpr(layout.TOKENS)
INVERSE_TEMPERATURE = tl.constexpr(layout.INVERSE_TEMPERATURE)
CUT = tl.constexpr(layout.CUT)
PENALTY = tl.constexpr(layout.PENALTY)
TOP_P = tl.constexpr(layout.TOP_P)
PRESENCE_PENALTY = tl.constexpr(layout.PRESENCE_PENALTY)
FREQUENCY_PENALTY = tl.constexpr(layout.FREQUENCY_PENALTY)
REPETITION_PENALTY = tl.constexpr(layout.REPETITION_PENALTY)
ENTROPIES = tl.constexpr(layout.ENTROPIES)
FAILED = tl.constexpr(layout.FAILED)


@triton.jit
def _find_slot(slots_ptr: tl.tensor, guesses_ptr: tl.tensor, index: tl.tensor) -> tl.tuple:
    """A drafted row's is that of the first row of its run. Return it, and that row."""
    first, slot = index, tl.load(slots_ptr + index)
    follows = (slot < 0) & (tl.load(guesses_ptr + index - 1, mask=index > 0, other=-1) >= 0)
    while follows:
        first -= 1
        slot = tl.load(slots_ptr + first)
        follows = (slot < 0) & (tl.load(guesses_ptr + first - 1, mask=first > 0, other=-1) >= 0)
    return slot.to(tl.int64), first


@triton.jit
def _describe(
    logits: tl.tuple,
    flags: tl.tuple,
    ints: tl.tensor,
    floats: tl.tensor,
    guesses: tl.tensor,
    guessed: tl.tensor,
) -> tl.tuple:
    """A row, as `load_tiles` takes it."""
    start, width, vocab = logits
    marked, seen, banned = flags
    history = (ints + TOKENS, tl.load(ints + LENGTH), guesses, guessed)
    penalty, presence = tl.load(floats + PENALTY), tl.load(floats + PRESENCE_PENALTY)
    repetition_penalty = tl.load(floats + REPETITION_PENALTY)
    penalties = (repetition_penalty, tl.load(floats + FREQUENCY_PENALTY), presence)
    return start, width, vocab, marked, penalty, seen, penalties, banned, history


@triton.jit
def scan_kernel(
    logits_ptr: tl.tensor,
    width: tl.tensor,
    vocab: tl.tensor,
    slots_ptr: tl.tensor,
    guesses_ptr: tl.tensor,
    ints_ptr: tl.tensor,
    floats_ptr: tl.tensor,
    marked_ptr: tl.tensor,
    seen_ptr: tl.tensor,
    flags_stride: tl.tensor,
    values_ptr: tl.tensor,
    RING: tl.constexpr,
    SPAN: tl.constexpr,
    TILES: tl.constexpr,
) -> None:
    """The maxima of a share of one row's tiles, after the penalties."""
    index = tl.program_id(0)
    slot, first = _find_slot(slots_ptr, guesses_ptr, index)
    if slot < 0:
        return
    place = index.to(tl.int64)  # 14,135 rows of logits pass 2^31 elements.
    ints, floats = ints_ptr + slot * (TOKENS + RING), floats_ptr + slot * (ENTROPIES + RING)
    logits = (logits_ptr + place * width, width, vocab)
    flags = (marked_ptr, seen_ptr + slot * flags_stride, marked_ptr)
    row = _describe(logits, flags, ints, floats, guesses_ptr + first, index - first)
    for tile in range(tl.program_id(1) * SPAN, tl.cdiv(vocab, TILE), tl.num_programs(1) * SPAN):
        scan(row, tile, False, values_ptr + place * TILES, SPAN)


@triton.jit
def _block(
    row: tl.tuple,
    ints: tl.tensor,
    values: tl.tensor,
    RING: tl.constexpr,
    SPAN: tl.constexpr,
    TILES: tl.constexpr,
) -> tl.tensor:
    """Ban what would repeat an n-gram, and scan the row again. False if that leaves no token."""
    banned, tiles = row[7], tl.cdiv(row[2], TILE)
    for first in range(0, tiles * TILE, 4096):
        ids = first + tl.arange(0, 4096)
        tl.store(banned + ids, tl.zeros([4096], tl.int8), mask=ids < tiles * TILE)
    tl.debug_barrier()
    flag_repeats(row[8], tl.load(ints + BLOCK_NGRAM), tl.load(ints + WINDOW), banned, RING)
    blocking, scanning = tiles > 0, tiles > 0
    while scanning:  # Once, or again without the block.
        for first in range(0, tiles, SPAN):
            scan(row, first, blocking, values, SPAN)
        tl.debug_barrier()
        scanning = blocking & (highest(row, values, TILES) == -INF)
        blocking = blocking ^ scanning
        tl.debug_barrier()
    return blocking


@triton.jit
def draw_kernel(
    logits_ptr: tl.tensor,
    width: tl.tensor,
    vocab: tl.tensor,
    slots_ptr: tl.tensor,
    guesses_ptr: tl.tensor,
    ints_ptr: tl.tensor,
    floats_ptr: tl.tensor,
    marked_ptr: tl.tensor,
    seen_ptr: tl.tensor,
    flags_stride: tl.tensor,
    values_ptr: tl.tensor,
    live_ptr: tl.tensor,
    banned_ptr: tl.tensor,
    drawn_ptr: tl.tensor,
    RING: tl.constexpr,
    SPAN: tl.constexpr,
    TILES: tl.constexpr,
) -> None:
    """w ~ p, where p is softmax(logits / T) over the tokens that top-k, top-p and min-p keep.

    A drafted row draws as if every guess before it had held. No slot changes here.
    """
    index = tl.program_id(0)
    slot, first = _find_slot(slots_ptr, guesses_ptr, index)
    if slot < 0:
        return
    place, guessed = index.to(tl.int64), index - first
    ints, floats = ints_ptr + slot * (TOKENS + RING), floats_ptr + slot * (ENTROPIES + RING)
    logits = (logits_ptr + place * width, width, vocab)
    flags = (marked_ptr, seen_ptr + slot * flags_stride, banned_ptr + place * flags_stride)
    row = _describe(logits, flags, ints, floats, guesses_ptr + first, guessed)
    values, live = values_ptr + place * TILES, live_ptr + place * TILES
    blocking = tl.load(ints + LENGTH) + guessed < tl.load(ints + BLOCK_UNTIL)
    if blocking:
        blocking = _block(row, ints, values, RING, SPAN, TILES)
    top = highest(row, values, TILES)

    token = tl.full([], FAILED, tl.int32)
    entropy = tl.zeros([], tl.float32)
    logprob = tl.zeros([], tl.float32)
    r = tl.zeros([], tl.float32)
    if (top > -INF) & (top < INF):
        scale, cut = tl.load(floats + INVERSE_TEMPERATURE), tl.load(floats + CUT)
        top_k, top_p = tl.load(ints + TOP_K), tl.load(floats + TOP_P)
        if (top_k > 0) | (top_p < 1):
            cut = raise_cut((row, blocking, top, values, live), scale, cut, top_k, top_p, TILES)
        key_low = tl.load(ints + KEY_LOW).to(tl.uint32, bitcast=True).to(tl.uint64)
        key_high = tl.load(ints + KEY_HIGH).to(tl.uint32, bitcast=True).to(tl.uint64)
        draws, zero = tl.load(ints + DRAWS) + guessed, tl.zeros([], tl.int32)
        word, _, _, _ = tl.philox((key_high << 32) | key_low, draws, zero, zero, zero)
        uniform = word.to(tl.float64) * 2.3283064365386963e-10  # 2^-32
        token, entropy, logprob = draw(
            row, blocking, top, scale, cut, uniform, values, live, SPAN, TILES
        )
        if tl.load(ints + MONITORED) != 0:
            r = repetition(row[8], token, tl.load(ints + NGRAM), tl.load(ints + WINDOW), RING)
    drawn = drawn_ptr + place * 4
    tl.store(drawn, token.to(tl.float32))
    tl.store(drawn + 1, entropy)
    tl.store(drawn + 2, logprob)
    tl.store(drawn + 3, r)


def decode_step(
    logits: torch.Tensor,
    slots: torch.Tensor,
    state: DecodeState,
    record: torch.Tensor,
    guesses: torch.Tensor | None = None,
) -> None:
    """See `reference.decode_step`."""
    state.check(logits)
    rows, stride = len(logits), state.seen.stride(0)
    guesses = torch.full_like(slots, -1) if guesses is None else guesses
    tiles = triton.next_power_of_2(max(state.tiles, 32))
    values, live = state.floats.new_empty((rows, tiles)), state.ints.new_empty((rows, tiles))
    banned, drawn = state.marked.new_empty((rows, stride)), state.floats.new_empty((rows, 4))
    tables = slots, guesses, state.ints, state.floats
    flags = state.marked, state.seen, stride
    given = logits.contiguous(), logits.shape[1], state.vocab, *tables, *flags, values
    # Pipelining would move loads across the barriers that order the scratch.
    options = {"RING": state.ring, "num_stages": 1}
    grid = rows, min(triton.cdiv(state.tiles, _SCANNED), triton.cdiv(_PROGRAMS, max(1, rows)))
    launch(scan_kernel, grid, *given, SPAN=_SCANNED, TILES=tiles, num_warps=4, **options)
    scratch, wide = (live, banned, drawn), options | roomy()
    launch(draw_kernel, (rows,), *given, *scratch, SPAN=32, TILES=tiles, num_warps=8, **wide)
    ends = state.seen, stride, record
    launch(commit_kernel, (rows,), drawn, *tables, *ends, num_warps=2, **options)
