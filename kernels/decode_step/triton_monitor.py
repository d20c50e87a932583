"""The parts of the alarm score, and the n-gram block, in Triton. Positions index a ring."""

import triton
import triton.language as tl

CHUNK = tl.constexpr(16)


@triton.jit
def _token_at(
    ring_ptr: tl.tensor, position: tl.tensor, length: tl.tensor, new: tl.tensor, RING: tl.constexpr
) -> tl.tensor:
    """The token just drawn is at `length`, and not yet in the ring."""
    return tl.where(position == length, new, tl.load(ring_ptr + (position & (RING - 1))))


@triton.jit
def repetition(
    ring_ptr: tl.tensor,
    length: tl.tensor,
    new: tl.tensor,
    n: tl.tensor,
    window: tl.tensor,
    RING: tl.constexpr,
) -> tl.tensor:
    """r = (tokens of the window that lie in an n-gram it holds twice) / window."""
    oldest = tl.maximum(length + 1 - window, 0)
    last_start = length + 1 - n
    positions = oldest + tl.arange(0, RING)
    covered = tl.zeros([RING], tl.int32)
    for first in range(oldest, last_start + 1, CHUNK):
        starts = first + tl.arange(0, CHUNK)
        equal = (starts[:, None] <= last_start) & (positions[None, :] <= last_start)
        equal &= starts[:, None] != positions[None, :]
        for offset in range(0, n):
            left = _token_at(ring_ptr, starts + offset, length, new, RING)
            right = _token_at(ring_ptr, positions + offset, length, new, RING)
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
    ring_ptr: tl.tensor,
    length: tl.tensor,
    n: tl.tensor,
    window: tl.tensor,
    banned_ptr: tl.tensor,
    FLAG: tl.constexpr,
    RING: tl.constexpr,
) -> None:
    """Write FLAG for every token that would complete an n-gram of the window."""
    starts = tl.maximum(length - window, 0) + tl.arange(0, RING)
    continued = starts + n <= length
    for offset in range(0, n - 1):
        suffix = tl.load(ring_ptr + ((length - n + 1 + offset) & (RING - 1)))
        continued &= tl.load(ring_ptr + ((starts + offset) & (RING - 1))) == suffix
    tokens = tl.load(ring_ptr + ((starts + n - 1) & (RING - 1)))
    tl.store(banned_ptr + tokens, tl.full([RING], FLAG, tl.int8), mask=continued)
    tl.debug_barrier()
