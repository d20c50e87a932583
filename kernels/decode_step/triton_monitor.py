"""The parts of the alarm score, and the n-gram block, in Triton. Positions index a ring.

A row's `history` is its slot's ring of tokens and their count, and then the guesses that the row
assumes and their count.
"""

import triton
import triton.language as tl

CHUNK = tl.constexpr(16)


@triton.jit
def _token_at(history: tl.tuple, position: tl.tensor, RING: tl.constexpr) -> tl.tensor:
    ring_ptr, held, guesses_ptr, guessed = history
    assumed = (position >= held) & (position < held + guessed)
    guess = tl.load(guesses_ptr + (position - held), mask=assumed, other=0)
    return tl.where(assumed, guess, tl.load(ring_ptr + (position & (RING - 1))))


@triton.jit
def repetition(
    history: tl.tuple, new: tl.tensor, n: tl.tensor, window: tl.tensor, RING: tl.constexpr
) -> tl.tensor:
    """r = (tokens of the window that lie in an n-gram it holds twice) / window, with `new`."""
    length = history[1] + history[3]
    oldest = tl.maximum(length + 1 - window, 0)
    last_start = length + 1 - n
    positions = oldest + tl.arange(0, RING)
    covered = tl.zeros([RING], tl.int32)
    for first in range(oldest, last_start + 1, CHUNK):
        starts = first + tl.arange(0, CHUNK)
        equal = (starts[:, None] <= last_start) & (positions[None, :] <= last_start)
        equal &= starts[:, None] != positions[None, :]
        for offset in range(0, n):
            here, there = starts + offset, positions + offset
            left = tl.where(here == length, new, _token_at(history, here, RING))
            right = tl.where(there == length, new, _token_at(history, there, RING))
            equal &= left[:, None] == right[None, :]
        repeated = tl.max(equal.to(tl.int32), axis=1)
        distance = positions[None, :] - starts[:, None]
        covers = tl.where((distance >= 0) & (distance < n), repeated[:, None], 0)
        covered |= tl.max(covers, axis=0)
    return tl.sum(covered, axis=0).to(tl.float32) / window.to(tl.float32)


@triton.jit
def entropy_spike(
    ring_ptr: tl.tensor,
    length: tl.tensor,
    entropy: tl.tensor,
    window: tl.tensor,
    warmup: tl.tensor,
    sigmas: tl.tensor,
    floor: tl.tensor,
    RING: tl.constexpr,
) -> tl.tensor:
    """u = clip((H - mean) / (sigmas * max(deviation, floor)), 0, 1) over the entropies before."""
    count = tl.minimum(length, window)
    age = tl.arange(0, RING)
    before = tl.load(ring_ptr + ((length - 1 - age) & (RING - 1)), mask=age < count, other=0.0)
    size = tl.maximum(count, 1).to(tl.float32)
    mean = tl.sum(before, axis=0) / size
    centred = tl.where(age < count, before - mean, 0.0)
    deviation = tl.sqrt(tl.sum(centred * centred, axis=0) / size)
    u = (entropy - mean) / (sigmas * tl.maximum(deviation, floor))
    return tl.where(count >= warmup, tl.minimum(tl.maximum(u, 0.0), 1.0), 0.0)


@triton.jit
def flag_repeats(
    history: tl.tuple, n: tl.tensor, window: tl.tensor, banned_ptr: tl.tensor, RING: tl.constexpr
) -> None:
    """Write 1 for every token that would complete an n-gram of the window."""
    length = history[1] + history[3]
    starts = tl.maximum(length - window, 0) + tl.arange(0, RING)
    continued = starts + n <= length
    for offset in range(0, n - 1):
        suffix = _token_at(history, tl.zeros([RING], tl.int32) + (length - n + 1 + offset), RING)
        continued &= _token_at(history, starts + offset, RING) == suffix
    tokens = _token_at(history, starts + n - 1, RING)
    tl.store(banned_ptr + tokens, tl.full([RING], 1, tl.int8), mask=continued)
    tl.debug_barrier()
