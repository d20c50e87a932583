"""The decode step in Numba. The rows of each sequence are a task."""

from typing import Any

import numpy as np
import torch

from ecusum_fast.kernels.decode_step import cpu_monitor as monitor
from ecusum_fast.kernels.decode_step import layout
from ecusum_fast.kernels.decode_step.cpu_cut import raise_cut
from ecusum_fast.kernels.decode_step.cpu_sampler import draw, philox, plain_scores, scan
from ecusum_fast.kernels.decode_step.state import DecodeState
from ecusum_fast.kernels.support import simd
from ecusum_fast.kernels.support.host import as_array, team
from ecusum_fast.kernels.support.jit import helper, kernel
from ecusum_fast.kernels.support.tasks import run_tasks, team_size
from ecusum_fast.kernels.support.vector_ir import LANES


@helper
def _recent(ring: Any, length: int, count: int, out: Any) -> int:
    """Unroll the last `count` entries of a ring into `out`; return how many there are."""
    count = min(count, length)
    for index in range(count):
        out[index] = ring[(length - count + index) & (len(ring) - 1)]
    return count


@helper
def _penalise(logits: Any, vocab: int, floats: Any, flags: Any, out: Any) -> None:
    marked, seen = flags
    penalty, presence = floats[layout.PENALTY], floats[layout.PRESENCE_PENALTY]
    repetition, frequency = floats[layout.REPETITION_PENALTY], floats[layout.FREQUENCY_PENALTY]
    for offset in range(0, vocab, LANES):
        x = simd.load_first(logits, offset, vocab - offset, 0.0)
        met = simd.load_flags(seen, offset)
        counts = simd.load_counts(seen, offset)  # without the prompt's bit
        scaled = simd.where_below(x, 0.0, x * repetition, x / repetition)
        x = simd.where_below(met, 1.0, x, scaled)
        x = x - (counts * frequency + simd.zero_below(counts, 1.0, presence))
        simd.store(out, offset, x - simd.load_flags(marked, offset) * penalty)


@helper
def _block(logits: Any, window: Any, n: int) -> None:
    """Forbid the tokens that would complete an n-gram of the window. A broken logit stays."""
    suffix = len(window) - n + 1
    for start in range(suffix):
        token = window[start + n - 1]
        if monitor.same_tokens(window, start, suffix, n - 1) and logits[token] < np.inf:
            logits[token] = -np.inf


@helper
def _banned_token(ints: Any, number: int) -> int:
    """Return the token that would now complete that banned n-gram, or else -1."""
    ring, last = ints[layout.TOKENS :], layout.BANS + (number + 1) * layout.BAN_WIDTH - 1
    for age in range(1, layout.BAN_WIDTH):
        wanted, position = ints[last - age], ints[layout.LENGTH] - age
        if wanted >= 0 and (position < 0 or ring[position & (len(ring) - 1)] != wanted):
            return -1
    return ints[last]


@helper
def _choose(row: Any, ints: Any, floats: Any, band: Any) -> Any:
    logits, vocab, maxima, top = row
    scale, cut = floats[layout.INVERSE_TEMPERATURE], floats[layout.CUT]
    if np.isfinite(top):
        cut = raise_cut(row, band, scale, cut, ints[layout.TOP_K], floats[layout.TOP_P])
    uniform = philox(ints[layout.KEY_LOW], ints[layout.KEY_HIGH], ints[layout.DRAWS]) / 2.0**32
    return draw(logits, vocab, maxima, (top, scale, cut), uniform)


@helper
def _sample(logits: Any, vocab: int, ints: Any, floats: Any, flags: Any, scratch: Any) -> Any:
    maxima, edited, band, tokens = scratch
    blocking = blocks_window = ints[layout.LENGTH] < ints[layout.BLOCK_UNTIL]
    for number in range(ints[layout.BAN_COUNT]):
        blocking |= _banned_token(ints, number) >= 0
    plain = floats[layout.PENALTY] == 0 and floats[layout.PRESENCE_PENALTY] == 0
    plain &= floats[layout.FREQUENCY_PENALTY] == 0 and floats[layout.REPETITION_PENALTY] == 1
    if plain and not blocking:
        return _choose((logits, vocab, maxima, scan(logits, vocab, maxima)), ints, floats, band)
    while True:
        _penalise(logits, vocab, floats, flags, edited)
        for number in range(ints[layout.BAN_COUNT] if blocking else 0):
            token = _banned_token(ints, number)
            if token >= 0 and edited[token] < np.inf:
                edited[token] = -np.inf
        if blocking and blocks_window:
            ring = ints[layout.TOKENS :]
            window = tokens[: _recent(ring, ints[layout.LENGTH], ints[layout.WINDOW], tokens)]
            _block(edited, window, ints[layout.BLOCK_NGRAM])
        top = scan(edited, vocab, maxima)
        if top > -np.inf or not blocking:
            return _choose((edited, vocab, maxima, top), ints, floats, band)
        blocking = False


@helper
def _monitor(ints: Any, floats: Any, entropy: Any, scratch: Any, out: Any) -> None:
    """Give the row `out` its u, r, a, CUSUM, log E and alarm bits. The token is in its ring."""
    tokens, entropies, counts = scratch
    length, width = ints[layout.LENGTH], ints[layout.WINDOW]
    ring = floats[layout.ENTROPIES :]
    before = entropies[: _recent(ring, length, ints[layout.SPIKE_WINDOW], entropies)]
    sigmas, floor = floats[layout.SPIKE_SIGMAS], floats[layout.SPIKE_FLOOR]
    u = monitor.entropy_spike(entropy, before, ints[layout.SPIKE_WARMUP], sigmas, floor)
    window = tokens[: _recent(ints[layout.TOKENS :], length + 1, width, tokens)]
    r = np.float32(monitor.count_covered(window, ints[layout.NGRAM], width, counts) / width)
    a = monitor.alarm_score(r, u, floats[layout.REPETITION_WEIGHT], floats[layout.SPIKE_WEIGHT])
    x = monitor.evidence(a, floats[layout.MU0], floats[layout.LAMBDA])
    floats[layout.CUSUM] = max(np.float32(0), floats[layout.CUSUM] + x)
    floats[layout.LOG_E] += x
    out[3], out[4], out[5], out[6], out[7] = u, r, a, floats[layout.CUSUM], floats[layout.LOG_E]
    alarms = layout.CUSUM_ALARM * (floats[layout.CUSUM] >= floats[layout.TAU])
    alarms += layout.E_PROCESS_ALARM * (floats[layout.LOG_E] >= floats[layout.LOG_E_LIMIT])
    out[layout.ALARMS] = alarms


@helper
def _step_row(arguments: Any, row: int, slot: int, thread: int) -> int:
    batch, vocab, _, (all_ints, all_floats, marked, all_seen), record, scratch = arguments
    logits, out = simd.at(batch, row * batch.shape[1]), record[row]
    ints, floats, seen = all_ints[slot], all_floats[slot], all_seen[slot]
    maxima, rows, tokens = scratch[0][thread], scratch[1][thread], scratch[2][thread]
    entropies, counts = scratch[3][thread], scratch[4][thread]
    flags = simd.at(marked, 0), simd.at(seen, 0)
    space = maxima, simd.at(rows[0], 0), simd.at(rows[1], 0), tokens
    token, entropy, logprob = _sample(logits, vocab, ints, floats, flags, space)
    for column in range(layout.RECORD_WIDTH):
        out[column] = 0
    out[0], out[1], out[2] = token, entropy, logprob
    if token == layout.FAILED:
        return token
    if ints[layout.MEASURES_PLAIN]:
        out[layout.PLAIN], out[layout.PLAIN + 1] = plain_scores(logits, vocab, maxima, token)
    place = ints[layout.LENGTH] % len(tokens)
    ints[layout.TOKENS + place] = token
    seen[token] += layout.GENERATED
    if ints[layout.MONITORED]:
        _monitor(ints, floats, out[1], (tokens, entropies, counts), out)
    floats[layout.ENTROPIES + place] = out[1]
    ints[layout.DRAWS] += 1
    ints[layout.LENGTH] += 1
    return token


@helper
def _step_rows(arguments: Any, row: int, thread: int) -> None:
    slots, guesses = arguments[2]
    slot = slots[row]
    while slot >= 0:
        token = _step_row(arguments, row, slot, thread)
        if guesses[row] < 0 or token != guesses[row]:
            break
        row += 1


@kernel()
def _decode_step(logits: Any, vocab: int, plan: Any, tables: Any, out: Any, crew: Any) -> None:
    ints, _, marked, _ = tables
    ring, threads = ints.shape[1] - layout.TOKENS, team_size(crew)
    maxima = np.empty((threads, len(marked) // layout.TILE), np.float32)
    rows = np.empty((threads, 2, len(marked) + LANES), np.float32)  # edited logits, and a band
    tokens, entropies = np.empty((threads, ring), np.int32), np.empty((threads, ring), np.float32)
    counts = np.empty((threads, monitor.SCRATCH_ROWS, ring), np.int32)
    scratch = maxima, rows, tokens, entropies, counts
    job = logits, vocab, plan, tables, out, scratch
    run_tasks(crew, len(plan[0]), _step_rows, job)


def decode_step(
    logits: torch.Tensor,
    slots: torch.Tensor,
    state: DecodeState,
    record: torch.Tensor,
    guesses: torch.Tensor | None = None,
) -> None:
    """See `reference.decode_step`."""
    state.check(logits)
    tables = state.ints.numpy(), state.floats.numpy(), state.marked.numpy(), state.seen.numpy()
    rows = as_array(logits.contiguous())
    plan = slots.numpy(), np.full(len(slots), -1, np.int32) if guesses is None else guesses.numpy()
    _decode_step(rows, state.vocab, plan, tables, record.numpy(), team())
