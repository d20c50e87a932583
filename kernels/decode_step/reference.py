"""The decode step in plain PyTorch, one row at a time."""

import torch

from ecusum_fast.kernels.decode_step import layout
from ecusum_fast.kernels.decode_step.state import DecodeState

_WORD = 0xFFFFFFFF


def philox(key_low: int, key_high: int, counter: int) -> int:
    """The first word of Philox4x32-10 at the counter (counter, 0, 0, 0)."""
    c0, c1, c2, c3 = counter & _WORD, 0, 0, 0
    k0, k1 = key_low & _WORD, key_high & _WORD
    for _ in range(10):
        first, second = 0xD2511F53 * c0, 0xCD9E8D57 * c2
        c0, c1, c2, c3 = (
            second >> 32 ^ c1 ^ k0,
            second & _WORD,
            first >> 32 ^ c3 ^ k1,
            first & _WORD,
        )
        k0, k1 = (k0 + 0x9E3779B9) & _WORD, (k1 + 0xBB67AE85) & _WORD
    return c0


def _recent(ring: torch.Tensor, length: int, count: int) -> torch.Tensor:
    return ring[torch.arange(max(0, length - count), length, device=ring.device) % len(ring)]


def _block(logits: torch.Tensor, ints: torch.Tensor) -> torch.Tensor:
    """Forbid the tokens that would complete a banned n-gram, unless none is left.

    While the row is blocked, each n-gram of its window counts as banned too.
    """
    i, ring = ints.tolist(), ints[layout.TOKENS :]
    length, n = i[layout.LENGTH], i[layout.BLOCK_NGRAM]
    bans = ints[layout.BANS : layout.TOKENS].view(-1, layout.BAN_WIDTH)[: i[layout.BAN_COUNT]]
    ngrams = [[token for token in ban if token >= 0] for ban in bans.tolist()]
    if length < i[layout.BLOCK_UNTIL]:
        window = _recent(ring, length, i[layout.WINDOW]).tolist()
        ngrams += [window[start : start + n] for start in range(len(window) - n + 1)]
    tokens = _recent(ring, length, len(ring)).tolist()
    forbidden = [
        last
        for *start, last in ngrams
        if len(start) <= len(tokens) and start == tokens[len(tokens) - len(start) :]
    ]
    blocked = logits.index_fill(0, ints.new_tensor(forbidden).long(), -torch.inf)
    return blocked if blocked.max() > -torch.inf else logits


def _plain_scores(logits: torch.Tensor, token: int) -> list[float]:
    """Return the entropy and the token's log-probability, with no temperature, penalty or cut."""
    log_p = torch.log_softmax(logits.cpu().double(), dim=0)
    return [float(torch.special.entr(log_p.exp()).sum()), float(log_p[token])]


def penalise(
    logits: torch.Tensor, seen: torch.Tensor, repetition: float, frequency: float, presence: float
) -> torch.Tensor:
    """transformers' repetition penalty, and then OpenAI's two. `seen` is as in `DecodeState`."""
    scaled = torch.where(logits < 0, logits * repetition, logits / repetition)
    counts = seen // layout.GENERATED
    return torch.where(seen > 0, scaled, logits) - (frequency * counts + presence * (counts > 0))


def truncate(logits: torch.Tensor, scale: float, top_k: int, top_p: float) -> torch.Tensor:
    """Top-k, then top-p over what is left. Tokens that tie with the last kept one stay."""
    if top_k:
        logits = logits.masked_fill(logits < logits.topk(top_k).values[-1], -torch.inf)
    if top_p < 1:
        ranked = logits.sort(descending=True).values
        cumulative = ((ranked - ranked[0]).cpu().double() * scale).exp().cumsum(dim=0)
        last = int((cumulative < top_p * cumulative[-1]).sum())
        logits = logits.masked_fill(logits < ranked[last], -torch.inf)
    return logits


def _sample(
    logits: torch.Tensor, inverse_temperature: float, cut: float, uniform: float
) -> tuple[int, float, float]:
    """The token, the entropy of the kept tokens and the token's log-probability."""
    gaps = logits - logits.max()
    kept = torch.nonzero(gaps >= cut).flatten()
    if inverse_temperature == 0:
        return int(kept[0]), 0.0, 0.0
    log_p = torch.log_softmax((gaps[kept] * inverse_temperature).cpu().double(), dim=0)
    cumulative = log_p.exp().cumsum(dim=0)
    choice = int((cumulative <= uniform * cumulative[-1]).sum())
    return int(kept[choice]), abs(float((log_p.exp() * log_p).sum())), float(log_p[choice])


def _covered(window: torch.Tensor, n: int) -> int:
    """How many tokens lie in an n-gram that the window holds at least twice."""
    if len(window) < n:
        return 0
    ngrams = window.unfold(0, n, 1)
    copies = (ngrams[:, None] == ngrams[None]).all(dim=2).sum(dim=1)
    starts = torch.nonzero(copies > 1)
    return len((starts + torch.arange(n, device=window.device)).unique())


def _monitor(ints: torch.Tensor, floats: torch.Tensor, token: int, entropy: float) -> list[float]:
    """Append the token to the rings, and return u, r, a, the CUSUM, log E and the alarm bits."""
    i, f = ints.tolist(), floats.tolist()
    length = i[layout.LENGTH]
    tokens, entropies = ints[layout.TOKENS :], floats[layout.ENTROPIES :]
    before = _recent(entropies, length, i[layout.SPIKE_WINDOW])
    tokens[length % len(tokens)], entropies[length % len(tokens)] = token, entropy
    if not i[layout.MONITORED]:
        return [0.0] * 6

    u = 0.0
    if len(before) >= i[layout.SPIKE_WARMUP]:
        spread = f[layout.SPIKE_SIGMAS] * before.std(correction=0).clamp(min=f[layout.SPIKE_FLOOR])
        u = float(((entropy - before.mean()) / spread).clamp(0, 1))
    r = _covered(_recent(tokens, length + 1, i[layout.WINDOW]), i[layout.NGRAM]) / i[layout.WINDOW]
    a = min(1.0, f[layout.REPETITION_WEIGHT] * r + f[layout.SPIKE_WEIGHT] * u)

    evidence = torch.log1p(floats[layout.LAMBDA] * (a - floats[layout.MU0]))
    floats[layout.CUSUM] = (floats[layout.CUSUM] + evidence).clamp(min=0)
    floats[layout.LOG_E] += evidence
    cusum, log_e = float(floats[layout.CUSUM]), float(floats[layout.LOG_E])
    alarms = layout.CUSUM_ALARM * (cusum >= f[layout.TAU])
    alarms += layout.E_PROCESS_ALARM * (log_e >= f[layout.LOG_E_LIMIT])
    return [u, r, a, cusum, log_e, alarms]


def _step_row(logits: torch.Tensor, state: DecodeState, slot: int) -> list[float]:
    ints, floats = state.ints[slot], state.floats[slot]
    i, f = ints.tolist(), floats.tolist()
    penalties = layout.REPETITION_PENALTY, layout.FREQUENCY_PENALTY, layout.PRESENCE_PENALTY
    seen = state.seen[slot, : state.vocab]
    bare = logits[: state.vocab].float()
    logits = penalise(bare, seen, *(f[column] for column in penalties))
    logits -= f[layout.PENALTY] * state.marked[: state.vocab]
    if not logits.max().isfinite():
        return [layout.FAILED] + [0.0] * (layout.RECORD_WIDTH - 1)
    if i[layout.LENGTH] < i[layout.BLOCK_UNTIL] or i[layout.BAN_COUNT]:
        logits = _block(logits, ints)
    logits = truncate(logits, f[layout.INVERSE_TEMPERATURE], i[layout.TOP_K], f[layout.TOP_P])
    uniform = philox(i[layout.KEY_LOW], i[layout.KEY_HIGH], i[layout.DRAWS]) / 2**32
    token, entropy, logprob = _sample(logits, f[layout.INVERSE_TEMPERATURE], f[layout.CUT], uniform)
    seen[token] += layout.GENERATED
    *scores, alarms = _monitor(ints, floats, token, entropy)
    plain = _plain_scores(bare, token) if i[layout.MEASURES_PLAIN] else [0.0, 0.0]
    ints[[layout.DRAWS, layout.LENGTH]] += 1
    return [token, entropy, logprob, *scores, *plain, alarms]


def decode_step(
    logits: torch.Tensor,
    slots: torch.Tensor,
    state: DecodeState,
    record: torch.Tensor,
    guesses: torch.Tensor | None = None,
) -> None:
    """Draw one token for each row, advance its slot of `state`, and fill its row of `record`.

    logits: [rows, at least state.vocab]; slots: int32 [rows], negative for a row to leave alone;
    record: float32 [rows, RECORD_WIDTH].

    guesses: int32 [rows], the token that the next row's logits assume this row to draw, or -1.
    If it is drawn, the next row goes on in the same slot; its own entry of `slots` is -1. The rows
    after a wrong guess are left alone, and use up no noise.
    """
    assumed = [-1] * len(slots) if guesses is None else guesses.tolist()
    for first, slot in enumerate(slots.tolist()):
        for row in range(first, len(slots) if slot >= 0 else first):
            result = _step_row(logits[row], state, slot)
            record[row] = record.new_tensor(result)
            if assumed[row] < 0 or result[0] != assumed[row]:
                break
