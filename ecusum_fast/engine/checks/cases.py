"""Small seeded calls of each kernel at a model's real shape, for comparing two forms."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import torch

from ecusum_fast.engine.checks import cache_cases, hybrid_cases, packed_cases, scoring_cases
from ecusum_fast.engine.checks.setup import KernelSetup
from ecusum_fast.engine.models.network import Attention
from ecusum_fast.kernels.attention.paging import PAGE, PagedBatch, tile_tokens
from ecusum_fast.kernels.convolution.inputs import Taps
from ecusum_fast.kernels.decode_step.layout import LOGPROB, PROBED, RECORD_WIDTH
from ecusum_fast.kernels.decode_step.state import DecodeState, RowSettings
from ecusum_fast.kernels.recurrence.inputs import Heads
from ecusum_fast.kernels.rotary.inputs import Angles, HeadNorm


def _decode_step(s: KernelSetup) -> Iterator[torch.Tensor]:
    rows = [
        RowSettings(key=2**63 + 1),
        RowSettings(key=2, temperature=0, banned=((2, 0, 0), (1, 1), (0, 2)), measures_plain=True),
        RowSettings(key=3, temperature=1.0, min_p=0.001, penalty=2.0, tau=0.1),
        RowSettings(key=4, block_until=999),
        RowSettings(key=5),
        RowSettings(key=6, min_p=0, top_p=0.9, temperature=0.4),
        RowSettings(key=7, min_p=0, top_k=20, top_p=0.95, presence_penalty=1.5),
        RowSettings(key=8, frequency_penalty=0.01, repetition_penalty=1.3, measures_plain=True),
    ]
    logits = s.random(len(rows) + 1, s.shape.logits) * 2
    logits[:, :3], logits[4, 0] = 9.0, math.nan
    state = DecodeState(len(rows), s.vocab, s.device)
    state.mark([1])
    for slot, row in enumerate(rows):
        history = range(70 * slot)
        tokens, entropies = [t % 3 for t in history], [t % 5 / 4 for t in history]
        state.load(slot, row, tokens, entropies, draws=slot, prompt=range(2, s.vocab, 2))
    for no_guesses in None, s.ints([-1] * len(logits)):
        record = torch.zeros(len(logits), RECORD_WIDTH, dtype=torch.float32, device=s.device)
        s.kernels.decode_step(logits, s.ints([*range(len(rows)), -1]), state, record, no_guesses)
        yield from (record[:, 0].long(), record)

    # Drafts on rows whose tokens are certain: one that holds, one that fails at its second guess,
    # and one that fails because its first token now has all three penalties.
    logits = logits[[0] * 9]
    logits[range(9), [5, 6, 7, 8, 9, 10, 11, 11, 11]] = 30.0
    logits[7:, 12] = 29.0
    penalties: dict = {"presence_penalty": 0.4, "frequency_penalty": 0.4}
    penalties["repetition_penalty"] = 1.013
    state.load(4, RowSettings(temperature=0, measures_plain=True, **penalties))
    slots, guesses = [2, -1, -1, 3, -1, -1, 4, -1, -1], [5, 6, -1, 8, 3, -1, 11, 11, -1]
    record = torch.zeros(len(logits), RECORD_WIDTH, dtype=torch.float32, device=s.device)
    s.kernels.decode_step(logits, s.ints(slots), state, record, s.ints(guesses))
    yield from (record[:, 0].long(), record, state.ints)

    # Drafts whose own guesses complete an n-gram. It is blocked, raises the score, or is banned.
    logits = logits[[0] * 12]
    logits[:, 5], logits[:, 6] = 30.0, 25.0
    for slot, until in enumerate((999, 0)):
        state.load(slot, RowSettings(block_until=until, block_ngram=3, ngram=2), [4], [0.0])
    state.load(2, RowSettings(banned=((4, 5, 5, 5),)), [4], [0.0])
    slots, guesses = [0, -1, -1, -1, 1, -1, -1, -1, 2, -1, -1, -1], [5, 5, 5, -1] * 3
    record = torch.zeros(len(logits), RECORD_WIDTH, dtype=torch.float32, device=s.device)
    s.kernels.decode_step(logits, s.ints(slots), state, record, s.ints(guesses))
    yield from (record[:, 0].long(), record)


def _greedy(s: KernelSetup) -> Iterator[torch.Tensor]:
    """Check rows that are flat, sure, all but certain, tied, broken, or not a probe's."""
    logits = s.random(6, s.shape.logits)
    logits[1, s.vocab - 1], logits[2, 7], logits[3, [5, s.vocab - 2]] = 17.0, 45.0, 9.0
    logits[4, 3], logits[:, s.vocab :] = math.nan, 60.0
    record = torch.ones(len(logits), RECORD_WIDTH, dtype=torch.float32, device=s.device)
    s.kernels.greedy(logits, s.ints([PROBED] * 5 + [0]), s.vocab, record)
    # A threshold ranks log-probabilities that are nearly 0, so their leading digits must hold.
    yield from (record[:, 0].long(), record, (-record[:4, LOGPROB]).log())


def _attention(setup: KernelSetup) -> Iterator[torch.Tensor]:
    for s, how in setup.each_attention():
        yield from _attend(s, how)
        if how.window > 300:  # The contexts here would never reach its edge.
            yield from _attend(s, replace(how, window=37))
        yield from _attend_far(s, how)
        yield from _attend_shared(s, how)
    yield from cache_cases.attention(setup)


def _attend_far(s: KernelSetup, how: Attention) -> Iterator[torch.Tensor]:
    """Check one piece of 4,000 keys, so that the loop which loads ahead goes round many times."""
    shape, count = s.shape, 4000 // PAGE
    size = min(3, tile_tokens(shape.heads // shape.kv_heads))
    tiles = s.ints([[0, 1, 3999, 0], [1, size, 3990, 0]])
    pages = s.ints([7 * page % count for page in range(count)])
    batch = PagedBatch(tiles, pages, decoding=False, singles=1)
    options: dict = {"window": how.window, "softcap": how.softcap}
    options |= {"sinks": s.random(shape.heads) if how.sinks else None}
    options |= {"splits": 1} if s.kernels.name == "triton" else {}
    query = s.random(1 + size, shape.heads, shape.head_dim)
    yield s.kernels.attention(query, s.cache(count), batch, how.scale, **options)


def _options(s: KernelSetup, how: Attention) -> dict:
    """Return the keywords of that attention, with sinks large enough to show in its results."""
    sinks = 3 + 2 * s.random(s.shape.heads) if how.sinks else None
    return {"window": how.window, "softcap": how.softcap, "sinks": sinks}


def _attend_shared(s: KernelSetup, how: Attention) -> Iterator[torch.Tensor]:
    """Check four samples whose contexts begin with 33 or more of the same pages, and a fifth."""
    shared = 36, 36, 33, 38, 0
    lists = [[*range(same), *range(40 + row, 80 + row - same)] for row, same in enumerate(shared)]
    tiles = s.ints([[4 - row, 1, 40 * PAGE - 1 - 9 * row, 40 * row] for row in range(len(lists))])
    batch = PagedBatch(tiles, s.ints(lists).flatten(), decoding=True)
    query = s.random(len(lists), s.shape.heads, s.shape.head_dim)
    yield s.kernels.attention(query, s.cache(84), batch, how.scale, **_options(s, how))


def _attend(s: KernelSetup, how: Attention) -> Iterator[torch.Tensor]:
    cache, shape = s.cache(21), s.shape
    pages = s.ints(list(reversed(range(21))))
    cache.keys[0, :, 5:], cache.values[0, :, 5:] = math.nan, math.nan
    last, size = 20 * PAGE + 4, min(64, tile_tokens(shape.heads // shape.kv_heads))
    decoding = [[0, 1, last, 0], [1, 1, 0, 3], [2, 1, -1, 0]]
    # Most of these stay whole in the Triton form, which splits the one long context among them.
    many = [[token, 1, token % 40, 1] for token in range(20)]
    many.append([len(many), 1, last, 0])
    mixed = [[0, 1, last, 0], [0, 0, 0, 0], [1, size, last + 1 - size, 0], [size + 1, 1, PAGE, 2]]
    options = _options(s, how)
    for tiles in (decoding, many, mixed):
        query = s.random(tiles[-1][0] + 1, shape.heads, shape.head_dim)
        batch = PagedBatch(s.ints(tiles), pages, decoding=tiles is not mixed, singles=2)
        yield s.kernels.attention(query, cache, batch, how.scale, **options)
    if size > 1:  # The last token of a draft overflows, and the rows before it must not notice.
        cache.keys[0, :, 4], cache.values[0, :, 4] = math.inf, math.inf
        yield s.kernels.attention(query, cache, batch, how.scale, **options)[1:size]


def _rotary(setup: KernelSetup) -> Iterator[torch.Tensor]:
    for s, _ in setup.each_attention():
        yield from _rotate(s)
    yield from cache_cases.rotary(setup)


def _rotate(s: KernelSetup) -> Iterator[torch.Tensor]:
    cache, shape = s.cache(2), s.shape
    turn = s.random(3, s.rotated or shape.head_dim // 2).float()
    angles = Angles(turn.cos(), turn.sin()) if s.gated else None
    weights = s.random(2, shape.head_dim)
    norm = HeadNorm(weights[0], weights[1], 1e-6) if s.head_norm else None
    qkv = s.random(3, (shape.heads + 2 * shape.kv_heads) * shape.head_dim)
    yield s.kernels.rotary(qkv, angles, norm, cache, s.ints([PAGE + 3, -1, 0]))
    yield from (cache.keys, cache.values)


def _norm(s: KernelSetup) -> Iterator[torch.Tensor]:
    (x, residual), (weight, bias) = s.random(2, 3, s.shape.hidden), s.random(2, s.shape.hidden)
    yield from s.kernels.norm(x, residual, weight, None if s.gated else bias, 1e-6)


def _activation(s: KernelSetup) -> Iterator[torch.Tensor]:
    yield s.kernels.activation(s.random(3, s.shape.intermediate * (1 + s.gated)), s.gated)


CASES: dict[str, Callable[[KernelSetup], Iterator[torch.Tensor]]] = {
    "decode_step": _decode_step,
    "greedy": _greedy,
    "score": scoring_cases.score,
    "divergence": scoring_cases.divergence,
    "attention": _attention,
    "rotary": _rotary,
    "norm": _norm,
    "activation": _activation,
    "convolution": hybrid_cases.convolution,
    "recurrence": hybrid_cases.recurrence,
    "gate": hybrid_cases.gate,
    "experts": hybrid_cases.experts,
    "linear": packed_cases.linear,
}


def cases_for(s: KernelSetup) -> list[str]:
    """Return the checks of the operations that this model calls."""
    kinds = set(map(type, s.carries))
    uses = {"convolution": Taps in kinds, "recurrence": Heads in kinds, "gate": s.gates}
    uses |= {"experts": bool(s.expert_products), "linear": bool(s.packed)}
    return [name for name in CASES if uses.get(name, True)]
