"""Guess a sequence's next tokens from the latest, longest match in its item's text, in Numba.

Every token enters one log, linked to the next of its sequence. A hash table finds the latest entry
that ends an n-gram under the same prompt. Nothing is ever taken out: a guess is only checked, so
text that a backtrack dropped and the other samples of an item serve as well as the sequence's own.
The log is a ring, and what it has overwritten makes for bad guesses at worst, as a collision does.
"""

from typing import Any

import numpy as np

from ecusum_fast.kernels.support.jit import helper, kernel

# An entry of the log. STREAK counts the times in a row that this continuation was guessed rightly.
TOKEN, NEXT, STREAK = range(3)
BLOCK = 32  # entries that a slot takes at a time, so that its text lies together in memory
ENTRY_BITS = 22  # of a cell of the table. The others hold more of the n-gram's hash.

# A slot's cursor. The guess is what follows the entry SOURCE, where at least MATCH tokens agree.
# From CODES on stand the hashes of the n-grams that end at the entry TAIL, or 0.
TAIL, LENGTH, END, KEY, SOURCE, MATCH, CODES = range(7)
NGRAMS = 1, 2, 3, 5, 10
RECENT = 16  # tokens that a slot keeps beside its cursor

STREAKS = 5
_MATCHES = np.array([1, 2, 3, 4, 5, 6, 8, 11, 16, 24, 40, 64])  # Lengths between share their odds.
_CLASSES = np.searchsorted(_MATCHES, range(_MATCHES[-1] + 1), "right") - 1
_MIX = np.uint64(0x9E3779B97F4A7C15)


def _prior_odds() -> np.ndarray:
    """Return [situations, (hits, tries)], worth a few tries each. Decoding adds what it sees.

    The curve follows the rates on the target model's traces.
    """
    streak = np.arange(STREAKS)
    misses = 0.8 / (1 + streak) ** 0.33 / _MATCHES[:, None] ** (0.27 + 0.2 * streak)
    return np.stack([1 - misses, np.ones_like(misses)], axis=-1).reshape(-1, 2) * 8


def new_index(slots: int, tokens: int) -> tuple[np.ndarray, ...]:
    """Make the log, the table, each slot's cursor and recent tokens, the odds and the head."""
    entries = 1 << min(max(tokens.bit_length() - 1, 14), ENTRY_BITS)
    log, table = np.zeros((entries, 3), np.int32), np.zeros(2 * entries, np.int32)
    cursors = np.zeros((slots, CODES + len(NGRAMS)), np.int64)
    recents = np.zeros((slots, RECENT), np.int32)
    return log, table, cursors, recents, _prior_odds(), np.zeros(1, np.int64)


@helper
def _situation(match: int, streak: int) -> int:
    return _CLASSES[min(match, len(_CLASSES) - 1)] * STREAKS + min(streak, STREAKS - 1)


@helper
def _cell(table: Any, code: int) -> tuple[int, int]:
    """Return an n-gram's place in the table, and the mark that its cell has. No mark is 0."""
    return (code >> 40) & (len(table) - 1), ((code >> 32) & 0xFF | 0x100) << ENTRY_BITS


@helper
def _append(index: Any, slot: int, token: int, drawn: bool) -> None:
    log, table, cursors, recents, odds, head = index
    source, match, streak = -1, 0, 0
    guess = log[cursors[slot, SOURCE], NEXT] if cursors[slot, SOURCE] >= 0 else -1
    if guess >= 0:
        hit = log[guess, TOKEN] == token
        situation = _situation(cursors[slot, MATCH], log[guess, STREAK])
        odds[situation, 0] += hit and drawn
        odds[situation, 1] += drawn
        if hit:  # Text that is loaded again agrees with its old copy, which proves nothing.
            source, match, streak = guess, cursors[slot, MATCH] + 1, log[guess, STREAK] + drawn

    tail, length = cursors[slot, TAIL], cursors[slot, LENGTH] + 1
    entry = tail + 1
    if entry % BLOCK == 0:
        entry, head[0] = head[0], (head[0] + BLOCK) & (len(log) - 1)
    log[entry, TOKEN], log[entry, NEXT], log[entry, STREAK] = token, -1, streak
    if tail >= 0:  # Only now is there something to guess from the n-grams that end there.
        log[tail, NEXT] = entry
        for kind in range(len(NGRAMS)):
            if cursors[slot, CODES + kind]:
                place, mark = _cell(table, cursors[slot, CODES + kind])
                table[place] = mark | tail
    recents[slot, length % RECENT] = token
    code, hashed = np.uint64(cursors[slot, KEY]), 0
    for kind in range(len(NGRAMS)):
        while hashed < min(NGRAMS[kind], length):
            code = (code + np.uint64(recents[slot, (length - hashed) % RECENT] + 1)) * _MIX
            hashed += 1
        cursors[slot, CODES + kind] = np.int64(code) if hashed == NGRAMS[kind] else 0
    cursors[slot, TAIL], cursors[slot, LENGTH] = entry, length
    cursors[slot, SOURCE], cursors[slot, MATCH] = source, match


@helper
def _search(index: Any, slot: int) -> None:
    """Move to the latest match of the longest n-gram, unless the present match is longer."""
    log, table, cursors, _, _, _ = index
    if cursors[slot, SOURCE] >= 0 and log[cursors[slot, SOURCE], NEXT] < 0:
        cursors[slot, SOURCE], cursors[slot, MATCH] = -1, 0  # Another sample has come no further.
    for kind in range(len(NGRAMS) - 1, -1, -1):
        if cursors[slot, MATCH] > NGRAMS[kind]:
            return
        place, mark = _cell(table, cursors[slot, CODES + kind])
        if cursors[slot, CODES + kind] and table[place] >> ENTRY_BITS == mark >> ENTRY_BITS:
            cursors[slot, SOURCE], cursors[slot, MATCH] = table[place] ^ mark, NGRAMS[kind]
            return


@kernel()
def load(index: Any, slot: int, key: int, tokens: Any, end: int) -> None:
    """Put a sequence in `slot`, which may grow to `end` tokens."""
    cursor = index[2][slot]
    cursor[:] = 0
    cursor[TAIL], cursor[END], cursor[KEY], cursor[SOURCE] = -1, end, key, -1
    for token in tokens:
        _append(index, slot, token, False)
        _search(index, slot)


@kernel()
def observe(index: Any, slots: Any, record: Any, runs: Any) -> None:
    """Append to each slot the tokens of its run, which begins with its first row and its end."""
    for place in range(len(slots)):
        for row in range(runs[place, 0], runs[place, 1]):
            if record[row, 0] >= 0:
                _append(index, slots[place], np.int32(record[row, 0]), True)
    for slot in slots:  # In a loop of their own, the table's cache misses overlap.
        _search(index, slot)


@kernel()
def propose(index: Any, slots: Any, least: float, drafts: Any, gains: Any) -> None:
    """Fill a row of `drafts` for each slot from 0 on, with each token's chance of being reached and
    right in `gains`, which holds zeros.

    A draft ends before a gain below `least`, and leaves its sequence room for one more draw.
    """
    log, _, cursors, _, odds, _ = index
    for row in range(len(slots)):
        if slots[row] < 0:
            continue
        cursor, count, gain = cursors[slots[row]], 0, 1.0
        entry, room = cursor[SOURCE], min(gains.shape[1], cursor[END] - cursor[LENGTH] - 1)
        while count < room and entry >= 0:
            # A loop that is shorter than the draft starts over.
            entry = log[cursor[SOURCE] if entry == cursor[TAIL] else entry, NEXT]
            if entry < 0:
                break
            situation = _situation(cursor[MATCH] + count, log[entry, STREAK])
            gain *= odds[situation, 0] / odds[situation, 1]
            if gain < least:
                break
            drafts[row, count], gains[row, count] = log[entry, TOKEN], gain
            count += 1
