"""MGT-B's features of each window, computed a token at a time.

The text is the prompt and then the generated tokens. For each length of n-gram, a hash table chains
the places at which one ends, the latest first. A backtrack takes places off in reverse.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ecusum_fast.kernels.support.jit import helper, kernel

FEATURES = "entropy", "surprise", "repetition", "confident_loop", "entropy_rise", "entropy_fall"
_BUCKET, _NEXT, _TIMES = range(3)  # of `Index.links`
_IN_PROMPT = -1  # It stands for the times of an n-gram that the prompt holds.
_LOGPROB_SUM, _RISE = range(2)  # of `Index.values`
_TINY = 1e-8  # It keeps the ratio of two entropies defined where they are 0.


class Index(NamedTuple):
    """The first axis of `heads`, `links` and `values` is the length of the n-gram."""

    text: np.ndarray
    heads: np.ndarray  # each bucket's latest place, or -1
    links: np.ndarray  # by place: its bucket, the place before it there, and the n-gram's times
    values: np.ndarray  # by place: its mean log-probabilities so far, summed, and this one's rise
    entropy_sums: np.ndarray  # of each number of generated tokens
    filled: np.ndarray  # It holds one number: how many places are in the tables.

    @classmethod
    def after(cls, prompt_ids: Sequence[int], capacity: int, lengths: int) -> "Index":
        """Return an empty one, for up to `capacity` generated tokens."""
        size = len(prompt_ids) + capacity
        text = np.zeros(size, np.int64)
        text[: len(prompt_ids)] = prompt_ids
        return cls(
            text,
            np.full((lengths, 1 << size.bit_length()), -1, np.int32),
            np.empty((lengths, size, 3), np.int32),
            np.empty((lengths, size, 2)),
            np.zeros(capacity + 1),
            np.zeros(1, np.int64),
        )


@helper
def _enter(text: Any, heads: Any, links: Any, place: int, n: int) -> int:
    """Chain the n-gram that ends at `place`. Return where it last ended before, or -1."""
    code = np.uint64(0)
    for back in range(n):
        code = (code ^ np.uint64(text[place - back])) * np.uint64(0x9E3779B97F4A7C15)
    bucket = np.int64(code >> np.uint64(32)) & (len(heads) - 1)
    earlier = np.int64(heads[bucket])
    links[place, _BUCKET], links[place, _NEXT], heads[bucket] = bucket, earlier, place
    while earlier >= 0:
        same = 0
        while same < n and text[earlier - same] == text[place - same]:
            same += 1
        if same == n:
            break
        earlier = links[earlier, _NEXT]
    return int(earlier)


@helper
def _index_place(index: Any, logprob: Any, prompt: int, place: int, row: int, n: int) -> None:
    text, links, values = index[0], index[2][row], index[3][row]
    links[place, _BUCKET], links[place, _TIMES] = -1, _IN_PROMPT
    if place + 1 - n < (0 if place < prompt else prompt):
        return
    earlier = _enter(text, index[1][row], links, place, n)
    if place < prompt or (earlier >= 0 and links[earlier, _TIMES] == _IN_PROMPT):
        return
    mean = 0.0
    for back in range(n):
        mean += float(logprob[place - prompt - back]) / n
    times = links[earlier, _TIMES] if earlier >= 0 else 0
    before = values[earlier, _LOGPROB_SUM] if earlier >= 0 else 0.0
    links[place, _TIMES], values[place, _LOGPROB_SUM] = times + 1, before + mean
    values[place, _RISE] = mean - before / times if times else 0.0


@helper
def _describe(index: Any, logprob: Any, prompt: int, end: int, shape: Any, out: Any) -> None:
    """Write the features of the window that ends after `end` generated tokens."""
    _, _, links, values, entropy_sums, _ = index
    window, _, shortest = shape
    counted, repeated, rise, surprise = 0, 0, 0.0, 0.0
    for row in range(len(links)):
        for place in range(prompt + end - window + shortest + row - 1, prompt + end):
            counted += links[row, place, _TIMES] != _IN_PROMPT
            if links[row, place, _TIMES] > 1:
                repeated, rise = repeated + 1, max(rise, values[row, place, _RISE])
    for position in range(end - window, end):
        surprise -= float(logprob[position]) / window
    entropy = (entropy_sums[end] - entropy_sums[end - window]) / window
    shift = np.log((entropy + _TINY) / (entropy_sums[end] / end + _TINY))
    out[0], out[1], out[2], out[3] = entropy, surprise, repeated / max(counted, 1), rise
    out[4], out[5] = max(shift, 0.0), max(-shift, 0.0)


@kernel()
def advance_features(
    columns: Any, start: int, end: int, shape: Any, index: Any, features: Any
) -> None:
    """Take the generated tokens from `start` to `end`, in place of any from `start` on.

    `columns` holds the ids, the plain entropies and the plain log-probabilities, and `shape` the
    window, the stride and the shortest n-gram. Each window that ends gets its row of `features`.
    """
    token_ids, entropy, logprob = columns
    text, heads, links, _, entropy_sums, filled = index
    window, stride, shortest = shape
    prompt = len(text) + 1 - len(entropy_sums)
    for place in range(filled[0] - 1, prompt + start - 1, -1):
        for row in range(len(heads)):
            if links[row, place, _BUCKET] >= 0:
                heads[row, links[row, place, _BUCKET]] = links[row, place, _NEXT]
    for place in range(min(filled[0], prompt + start), prompt + end):
        count = place + 1 - prompt
        if count > 0:
            text[place] = token_ids[count - 1]
            entropy_sums[count] = entropy_sums[count - 1] + max(float(entropy[count - 1]), 0.0)
        for row in range(len(heads)):
            _index_place(index, logprob, prompt, place, row, shortest + row)
        if count >= window and (count - window) % stride == 0:
            _describe(index, logprob, prompt, count, shape, features[(count - window) // stride])
    filled[0] = prompt + end
