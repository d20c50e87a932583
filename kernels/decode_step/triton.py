"""The decode step in Triton: scan all rows in pieces, and then draw from each.

A third launch commits what holds of each draft. Only that one is serial in a sequence's rows, so a
few long drafts still fill the device.
"""

from typing import NamedTuple

import torch
import triton
import triton.language as tl

from ecusum_fast.kernels.decode_step import layout
from ecusum_fast.kernels.decode_step.state import DecodeState
from ecusum_fast.kernels.decode_step.triton_commit import (
    DRAWN,
    commit,
    commit_kernel,
    recent_entropies,
)
from ecusum_fast.kernels.decode_step.triton_cut import raise_cut
from ecusum_fast.kernels.decode_step.triton_monitor import (
    MOST_BANS,
    NOTES,
    banned_tokens,
    flag_repeats,
    note_repeats,
    repetition,
)
from ecusum_fast.kernels.decode_step.triton_plain import SUMS, plain_scores, sum_tiles
from ecusum_fast.kernels.decode_step.triton_sampler import (
    INF,
    TILE,
    draw,
    highest,
    scan,
    scan_plain,
)
from ecusum_fast.kernels.support.triton_launch import launch, roomy


class StepBlocks(NamedTuple):
    """How the decode step's work is cut up. No choice changes a draw beyond rounding."""

    scan_tiles: int  # that a scanning program reads at a time
    scan_warps: int
    scan_programs: int  # A scan splits its rows no further than it takes to have these.
    draw_tiles: int  # that a drawing program reads at a time, where many reach the cut
    draw_warps: int


CANDIDATES = (
    StepBlocks(16, 4, 16384, 8, 4),
    StepBlocks(32, 4, 2048, 8, 4),
    StepBlocks(32, 8, 8192, 16, 8),
)
"""The first is the default."""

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
MEASURES_PLAIN = tl.constexpr(layout.MEASURES_PLAIN)
BAN_COUNT = tl.constexpr(layout.BAN_COUNT)
BANS = tl.constexpr(layout.BANS)
TOKENS = tl.constexpr(layout.TOKENS)
INVERSE_TEMPERATURE = tl.constexpr(layout.INVERSE_TEMPERATURE)
CUT = tl.constexpr(layout.CUT)
PENALTY = tl.constexpr(layout.PENALTY)
TOP_P = tl.constexpr(layout.TOP_P)
PRESENCE_PENALTY = tl.constexpr(layout.PRESENCE_PENALTY)
FREQUENCY_PENALTY = tl.constexpr(layout.FREQUENCY_PENALTY)
REPETITION_PENALTY = tl.constexpr(layout.REPETITION_PENALTY)
ENTROPIES = tl.constexpr(layout.ENTROPIES)
RECORD_WIDTH = tl.constexpr(layout.RECORD_WIDTH)
FAILED = tl.constexpr(layout.FAILED)


@triton.jit
def _find_slot(plan: tl.tuple, index: tl.tensor) -> tl.tuple:
    """A drafted row's is that of the first row of its run. Return it, and that row.

    `plan` is the slots, the guesses, and whether there are any guesses to read.
    """
    slots_ptr, guesses_ptr, drafts = plan
    first, slot = index, tl.load(slots_ptr + index)
    while (slot < 0) & (tl.load(guesses_ptr + first - 1, (drafts > 0) & (first > 0), -1) >= 0):
        first -= 1
        slot = tl.load(slots_ptr + first)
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


@triton.jit(do_not_specialize=["drafts"])
def scan_kernel(
    logits_ptr: tl.tensor,
    width: tl.tensor,
    vocab: tl.tensor,
    slots_ptr: tl.tensor,
    guesses_ptr: tl.tensor,
    drafts: tl.tensor,
    ints_ptr: tl.tensor,
    floats_ptr: tl.tensor,
    marked_ptr: tl.tensor,
    seen_ptr: tl.tensor,
    flags_stride: tl.tensor,
    values_ptr: tl.tensor,
    notes_ptr: tl.tensor,
    sums_ptr: tl.tensor,
    RING: tl.constexpr,
    SPAN: tl.constexpr,
    TILES: tl.constexpr,
) -> None:
    """The maxima of a share of one row's tiles, after the penalties, and any plain sums.

    A row's first program looks for repeats in its history instead, while the others read.
    """
    index, share = tl.program_id(0), tl.program_id(1) - 1
    slot, first = _find_slot((slots_ptr, guesses_ptr, drafts), index)
    if slot < 0:
        return
    place = index.to(tl.int64)  # 14,135 rows of logits pass 2^31 elements.
    ints, floats = ints_ptr + slot * (TOKENS + RING), floats_ptr + slot * (ENTROPIES + RING)
    logits = (logits_ptr + place * width, width, vocab)
    flags = (marked_ptr, seen_ptr + slot * flags_stride, marked_ptr)
    row = _describe(logits, flags, ints, floats, guesses_ptr + first, index - first)
    if share >= 0:
        values, tiles = values_ptr + place * TILES, tl.cdiv(vocab, TILE)
        plain = (row[4] == 0) & (row[6][0] == 1) & (row[6][1] == 0) & (row[6][2] == 0)
        measures_plain = tl.load(ints + MEASURES_PLAIN) != 0
        for tile in range(share * SPAN, tiles, (tl.num_programs(1) - 1) * SPAN):
            if plain & ((tile + SPAN) * TILE <= vocab):
                scan_plain(row[0], tile, values, SPAN)
            else:
                for part in range(tile, tl.minimum(tile + SPAN, tiles), SPAN // 4):
                    scan(row, part, False, values, SPAN // 4)
            if measures_plain:
                for part in range(tile, tl.minimum(tile + SPAN, tiles), SPAN // 4):
                    sum_tiles(row, part, sums_ptr + place * SUMS * TILES, SPAN // 4, TILES)
    elif tl.load(ints + MONITORED) != 0:
        notes = notes_ptr + place * NOTES * RING
        note_repeats(row[8], tl.load(ints + NGRAM), tl.load(ints + WINDOW), notes, RING)


@triton.jit
def _block(
    row: tl.tuple,
    ints: tl.tensor,
    values: tl.tensor,
    RING: tl.constexpr,
    SPAN: tl.constexpr,
    TILES: tl.constexpr,
) -> tl.tensor:
    """Forbid what would complete an n-gram, and scan the row again. False if no token is left."""
    banned, tiles = row[7], tl.cdiv(row[2], TILE)
    for first in range(0, tiles * TILE, 4096):
        ids = first + tl.arange(0, 4096)
        tl.store(banned + ids, tl.zeros([4096], tl.int8), mask=ids < tiles * TILE)
    tl.debug_barrier()
    if row[8][1] + row[8][3] < tl.load(ints + BLOCK_UNTIL):
        flag_repeats(row[8], tl.load(ints + BLOCK_NGRAM), tl.load(ints + WINDOW), banned, RING)
    tokens = banned_tokens(row[8], ints + BANS, tl.load(ints + BAN_COUNT), RING)
    tl.store(banned + tokens, tl.full([MOST_BANS], 1, tl.int8), mask=tokens >= 0)
    tl.debug_barrier()
    blocking, scanning = tiles > 0, tiles > 0
    while scanning:  # Once, or again without the block.
        for first in range(0, tiles, SPAN):
            scan(row, first, blocking, values, SPAN)
        tl.debug_barrier()
        scanning = blocking & (highest(row, values, TILES) == -INF)
        blocking = blocking ^ scanning
        tl.debug_barrier()
    return blocking


@triton.jit(do_not_specialize=["drafts"])
def draw_kernel(
    logits_ptr: tl.tensor,
    width: tl.tensor,
    vocab: tl.tensor,
    slots_ptr: tl.tensor,
    guesses_ptr: tl.tensor,
    drafts: tl.tensor,
    ints_ptr: tl.tensor,
    floats_ptr: tl.tensor,
    marked_ptr: tl.tensor,
    seen_ptr: tl.tensor,
    flags_stride: tl.tensor,
    values_ptr: tl.tensor,
    notes_ptr: tl.tensor,
    sums_ptr: tl.tensor,
    live_ptr: tl.tensor,
    banned_ptr: tl.tensor,
    drawn_ptr: tl.tensor,
    record_ptr: tl.tensor,
    RING: tl.constexpr,
    SPAN: tl.constexpr,
    TILES: tl.constexpr,
) -> None:
    """w ~ p, where p is softmax(logits / T) over the tokens that top-k, top-p and min-p keep.

    A row that is its slot's only one commits its token. The rows of a draft each draw as if every
    guess before them had held, and leave the slot to `commit_kernel`.
    """
    index = tl.program_id(0)
    slot, first = _find_slot((slots_ptr, guesses_ptr, drafts), index)
    if slot < 0:
        return
    place, guessed = index.to(tl.int64), index - first
    ints, floats = ints_ptr + slot * (TOKENS + RING), floats_ptr + slot * (ENTROPIES + RING)
    logits = (logits_ptr + place * width, width, vocab)
    flags = (marked_ptr, seen_ptr + slot * flags_stride, banned_ptr + place * flags_stride)
    row = _describe(logits, flags, ints, floats, guesses_ptr + first, guessed)
    values, live = values_ptr + place * TILES, live_ptr + place * TILES
    # These loads start now, so that their way from memory is not added to the draw's time.
    recent = recent_entropies(ints, floats, RING)
    guess = tl.load(guesses_ptr + index, mask=drafts > 0, other=-1)
    length = tl.load(ints + LENGTH) + guessed
    measures_plain, bans = tl.load(ints + MEASURES_PLAIN) != 0, tl.load(ints + BAN_COUNT)
    blocking = length < tl.load(ints + BLOCK_UNTIL)
    if bans > 0:
        blocking |= tl.max(banned_tokens(row[8], ints + BANS, bans, RING), axis=0) >= 0
    if blocking:
        blocking = _block(row, ints, values, RING, SPAN, TILES)
    top = highest(row, values, TILES)

    token = tl.full([], FAILED, tl.int32)
    entropy = tl.zeros([], tl.float32)
    logprob = tl.zeros([], tl.float32)
    r = tl.zeros([], tl.float32)
    plain_entropy = tl.zeros([], tl.float32)
    plain_logprob = tl.zeros([], tl.float32)
    if (top > -INF) & (top < INF):
        scale, cut = tl.load(floats + INVERSE_TEMPERATURE), tl.load(floats + CUT)
        top_k, top_p = tl.load(ints + TOP_K), tl.load(floats + TOP_P)
        view = (row, blocking, top, values, live)
        if (top_k > 0) | (top_p < 1):
            cut = raise_cut(view, scale, cut, top_k, top_p, TILES, SPAN)
        key_low = tl.load(ints + KEY_LOW).to(tl.uint32, bitcast=True).to(tl.uint64)
        key_high = tl.load(ints + KEY_HIGH).to(tl.uint32, bitcast=True).to(tl.uint64)
        draws, zero = tl.load(ints + DRAWS) + guessed, tl.zeros([], tl.int32)
        word, _, _, _ = tl.philox((key_high << 32) | key_low, draws, zero, zero, zero)
        uniform = word.to(tl.float64) * 2.3283064365386963e-10  # 2^-32
        token, entropy, logprob = draw(view, scale, cut, uniform, SPAN, TILES)
        if tl.load(ints + MONITORED) != 0:
            notes, window = notes_ptr + place * NOTES * RING, tl.load(ints + WINDOW)
            r = repetition(notes, length, token, tl.load(ints + NGRAM), window, RING)
        if measures_plain:
            sums = sums_ptr + place * SUMS * TILES
            plain_entropy, plain_logprob = plain_scores(row, token, sums, TILES)
    if (guessed == 0) & (guess < 0):
        out = record_ptr + place * RECORD_WIDTH
        scores = (token, entropy, logprob, r, plain_entropy, plain_logprob)
        commit((ints, floats, flags[1]), scores, recent, out, RING)
    else:
        drawn = drawn_ptr + place * DRAWN
        tl.store(drawn, token.to(tl.float32))
        tl.store(drawn + 1, entropy)
        tl.store(drawn + 2, logprob)
        tl.store(drawn + 3, r)
        tl.store(drawn + 4, plain_entropy)
        tl.store(drawn + 5, plain_logprob)


def decode_step(
    logits: torch.Tensor,
    slots: torch.Tensor,
    state: DecodeState,
    record: torch.Tensor,
    guesses: torch.Tensor | None = None,
    *,
    blocks: StepBlocks = CANDIDATES[0],
) -> None:
    """See `reference.decode_step`. Without `guesses` it takes two launches, and with them three."""
    state.check(logits)
    rows, stride = len(logits), state.seen.stride(0)
    tiles = triton.next_power_of_2(max(state.tiles, 32))
    values, live = state.floats.new_empty((rows, tiles)), state.ints.new_empty((rows, tiles))
    banned, drawn = state.marked.new_empty((rows, stride)), values.new_empty((rows, DRAWN.value))
    sums = values.new_empty((rows, SUMS.value, tiles))
    notes = state.ints.new_empty((rows, NOTES.value, state.ring))
    # A stand-in that is never read keeps one compiled kernel for steps with drafts and without.
    plan = (slots, slots, 0) if guesses is None else (slots, guesses, 1)
    tables = state.ints, state.floats, state.marked, state.seen, stride
    given = logits.contiguous(), logits.shape[1], state.vocab, *plan, *tables, values, notes, sums
    # Pipelining would move loads across the barriers that order the scratch.
    options = {"RING": state.ring, "num_stages": 1}

    shares = triton.cdiv(state.tiles, blocks.scan_tiles)
    shares = triton.cdiv(shares, triton.cdiv(shares * max(1, rows), blocks.scan_programs))
    scanning = {"SPAN": blocks.scan_tiles, "num_warps": blocks.scan_warps}
    launch(scan_kernel, (rows, 1 + shares), *given, TILES=tiles, **scanning, **options)
    drawing = {"SPAN": blocks.draw_tiles, "num_warps": blocks.draw_warps} | roomy()
    scratch = live, banned, drawn
    launch(draw_kernel, (rows,), *given, *scratch, record, TILES=tiles, **drawing, **options)
    if guesses is not None:
        ends = state.ints, state.floats, state.seen, stride, record
        # With as many warps it sums in the same order, so that a draft changes no score's last bit.
        options["num_warps"] = blocks.draw_warps
        launch(commit_kernel, (rows,), drawn, slots, guesses, *ends, **options)
