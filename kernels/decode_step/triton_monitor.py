"""The parts of the alarm score, and the n-gram block, in Triton. Positions index a ring.

A row's `history` is its slot's ring of tokens and their count, and then the guesses that the row
assumes and their count.
"""

import triton
import triton.language as tl

from ecusum_fast.kernels.decode_step import layout

MOST_BANS = tl.constexpr(layout.MOST_BANS)
BAN_WIDTH = tl.constexpr(layout.BAN_WIDTH)
CHUNK = tl.constexpr(16)
NOTES = tl.constexpr(4)  # rows of `note_repeats`


@triton.jit
def _token_at(history: tl.tuple, position: tl.tensor, RING: tl.constexpr) -> tl.tensor:
    ring_ptr, held, guesses_ptr, guessed = history
    assumed = (position >= held) & (position < held + guessed)
    guess = tl.load(guesses_ptr + (position - held), mask=assumed, other=0)
    return tl.where(assumed, guess, tl.load(ring_ptr + (position & (RING - 1))))


@triton.jit
def _followers(history: tl.tuple, n: tl.tensor, oldest: tl.tensor, RING: tl.constexpr) -> tl.tensor:
    """For each n-gram from position `oldest` on, the next token that would repeat it, or -1."""
    length = history[1] + history[3]
    starts = oldest + tl.arange(0, RING)
    continued = starts + n <= length
    for offset in range(0, n - 1):
        suffix = _token_at(history, tl.zeros([RING], tl.int32) + (length - n + 1 + offset), RING)
        continued &= _token_at(history, starts + offset, RING) == suffix
    return tl.where(continued, _token_at(history, starts + n - 1, RING), -1)


@triton.jit
def note_repeats(
    history: tl.tuple, n: tl.tensor, window: tl.tensor, notes_ptr: tl.tensor, RING: tl.constexpr
) -> None:
    """Work out all of the repetition score that does not depend on the token to be drawn.

    notes: int32 [NOTES, RING], by position in the window that the token will end. The first row
    says whether the n-gram that starts there is repeated already, and the second has its
    `_followers`. The others are scratch for the window, so that a token takes one plain load.
    """
    length = history[1] + history[3]
    oldest, places = tl.maximum(length + 1 - window, 0), tl.arange(0, RING)
    padded, tokens_ptr = tl.arange(0, 2 * RING), notes_ptr + 2 * RING
    # Past the window's end stand numbers that equal no other, so no n-gram there has a copy.
    tokens = _token_at(history, oldest + padded, RING)
    tl.store(tokens_ptr + padded, tl.where(oldest + padded < length, tokens, -1 - padded))
    tl.store(notes_ptr + RING + places, _followers(history, n, oldest, RING))
    tl.debug_barrier()
    copies = tl.zeros([RING], tl.int32)
    for first in range(0, length - oldest, CHUNK):
        differing = tl.zeros([CHUNK, RING], tl.int32)
        for offset in range(0, n):
            others = tl.load(tokens_ptr + (first + offset) + tl.arange(0, CHUNK))
            differing |= others[:, None] ^ tl.load(tokens_ptr + offset + places)[None, :]
        copies += tl.sum((differing == 0).to(tl.int32), axis=0)
    tl.store(notes_ptr + places, (copies > 1).to(tl.int32))  # One copy is the n-gram itself.


@triton.jit
def repetition(
    notes_ptr: tl.tensor,
    length: tl.tensor,
    new: tl.tensor,
    n: tl.tensor,
    window: tl.tensor,
    RING: tl.constexpr,
) -> tl.tensor:
    """r = (tokens of the window that lie in an n-gram it holds twice) / window.

    The window ends with `new`, which follows `length` tokens. `note_repeats` wrote the notes.
    """
    places = tl.arange(0, RING)
    repeated, completed = tl.zeros([RING], tl.int32), tl.zeros([RING], tl.int32)
    for back in range(0, n):
        notes = notes_ptr + places - back
        repeated |= tl.load(notes, mask=places >= back, other=0)
        completed |= (tl.load(notes + RING, mask=places >= back, other=-1) == new).to(tl.int32)
    end = tl.minimum(length + 1, window)
    newest = (places >= end - n) & (places < end) & (tl.max(completed, axis=0) > 0)
    covered = repeated | completed | newest.to(tl.int32)
    return tl.sum(covered, axis=0).to(tl.float32) / window.to(tl.float32)


@triton.jit
def entropy_spike(
    before: tl.tensor,
    count: tl.tensor,
    entropy: tl.tensor,
    warmup: tl.tensor,
    sigmas: tl.tensor,
    floor: tl.tensor,
) -> tl.tensor:
    """u = clip((H - mean) / (sigmas * max(deviation, floor)), 0, 1).

    `before` holds the latest `count` entropies, and then zeros.
    """
    size = tl.maximum(count, 1).to(tl.float32)
    mean = tl.sum(before, axis=0) / size
    centred = tl.where(tl.arange(0, before.shape[0]) < count, before - mean, 0.0)
    deviation = tl.sqrt(tl.sum(centred * centred, axis=0) / size)
    u = (entropy - mean) / (sigmas * tl.maximum(deviation, floor))
    return tl.where(count >= warmup, tl.minimum(tl.maximum(u, 0.0), 1.0), 0.0)


@triton.jit
def flag_repeats(
    history: tl.tuple, n: tl.tensor, window: tl.tensor, banned_ptr: tl.tensor, RING: tl.constexpr
) -> None:
    """Write 1 for every token that would complete an n-gram of the window."""
    tokens = _followers(history, n, tl.maximum(history[1] + history[3] - window, 0), RING)
    tl.store(banned_ptr + tokens, tl.full([RING], 1, tl.int8), mask=tokens >= 0)


@triton.jit
def banned_tokens(
    history: tl.tuple, bans_ptr: tl.tensor, count: tl.tensor, RING: tl.constexpr
) -> tl.tensor:
    """Return, for each of `count` banned n-grams, the token that would now complete it, or -1."""
    numbers, length = tl.arange(0, MOST_BANS), history[1] + history[3]
    lasts, continued = bans_ptr + (numbers + 1) * BAN_WIDTH - 1, numbers < count
    for age in range(1, BAN_WIDTH):
        wanted, position = tl.load(lasts - age), tl.zeros([MOST_BANS], tl.int32) + (length - age)
        stands = (position >= 0) & (_token_at(history, position, RING) == wanted)
        continued &= (wanted < 0) | stands
    return tl.where(continued, tl.load(lasts), -1)
