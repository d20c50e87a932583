"""Guess a sequence's next tokens from the latest, longest match in its item's text, in Numba.

Every token enters one log, linked to its neighbours in its sequence. A hash table finds the latest
entry that ends an n-gram of the same prompt. Nothing is ever taken out: a guess is only checked, so
text that a backtrack dropped and the other samples of an item serve as well as the sequence's own.
The log is a ring, and what it has overwritten makes for bad guesses at worst.
"""

from typing import Any

import numpy as np

from ecusum_fast.kernels.support.jit import helper, kernel

# An entry of the log. STREAK counts the times in a row that this continuation was guessed rightly.
TOKEN, PREVIOUS, NEXT, STREAK = range(4)
# A slot's cursor. The guess is what follows the entry SOURCE, where MATCH tokens agree.
TAIL, LENGTH, END, KEY, SOURCE, MATCH, PLACES = range(7)

NGRAMS = 1, 2, 3, 4, 6, 10, 16
RECENT = 64  # tokens that a slot keeps beside its cursor, and the longest match that is measured
CURSOR_WIDTH = PLACES + len(NGRAMS)  # the table's place for each n-gram that ends at the tail
STREAKS = 5
_MATCHES = np.array([1, 2, 3, 4, 5, 6, 8, 11, 16, 24, 40, 64])  # Lengths between share their odds.
_CLASSES = np.searchsorted(_MATCHES, range(RECENT + 1), "right") - 1
_MIX = np.uint64(0x9E3779B97F4A7C15)


def _prior_odds() -> np.ndarray:
    """[situations, (hits, tries)], worth a few tries each. Decoding adds what it sees.

    The curve follows the rates on the target model's traces.
    """
    streak = np.arange(STREAKS)
    misses = 0.8 / (1 + streak) ** 0.33 / _MATCHES[:, None] ** (0.27 + 0.2 * streak)
    return np.stack([1 - misses, np.ones_like(misses)], axis=-1).reshape(-1, 2) * 8


def new_index(slots: int, tokens: int) -> tuple[np.ndarray, ...]:
    """The log, the table, the slots' cursors and recent tokens, the odds and the log's head."""
    entries = 1 << min(max(tokens.bit_length() - 1, 14), 22)
    log, table = np.zeros((entries, 4), np.int32), np.zeros(4 * entries, np.int32)
    cursors, recents = (
        np.zeros((slots, CURSOR_WIDTH), np.int64),
        np.zeros((slots, RECENT), np.int32),
    )
    return log, table, cursors, recents, _prior_odds(), np.zeros(1, np.int64)


def lengths(index: Any) -> np.ndarray:
    """The tokens of each slot's sequence, its prompt included."""
    return index[2][:, LENGTH]


@helper
def _situation(match: int, streak: int) -> int:
    return _CLASSES[min(match, RECENT)] * STREAKS + min(streak, STREAKS - 1)


@helper
def _agreeing(log: Any, entry: int, recent: Any, length: int) -> int:
    """How many of the sequence's last tokens equal those that end at `entry`."""
    count = 0
    while entry >= 0 and count < min(length, RECENT):
        if log[entry, TOKEN] != recent[(length - 1 - count) % RECENT]:
            break
        entry, count = log[entry, PREVIOUS], count + 1
    return count


@helper
def _append(index: Any, slot: int, token: int, drawn: bool) -> None:
    log, table, cursors, recents, odds, head = index
    cursor, recent, entry = cursors[slot], recents[slot], head[0]
    head[0] = (entry + 1) & (len(log) - 1)
    source, match, streak = -1, 0, 0
    guess = log[cursor[SOURCE], NEXT] if cursor[SOURCE] >= 0 else -1
    if guess >= 0:
        hit = log[guess, TOKEN] == token
        if drawn:
            counts = odds[_situation(cursor[MATCH], log[guess, STREAK])]
            counts[0], counts[1] = counts[0] + hit, counts[1] + 1
        if hit:  # Text that is loaded again agrees with its old copy, which proves nothing.
            source, match, streak = guess, cursor[MATCH] + 1, log[guess, STREAK] + drawn

    tail, length = cursor[TAIL], cursor[LENGTH] + 1
    log[entry, TOKEN], log[entry, PREVIOUS] = token, tail
    log[entry, NEXT], log[entry, STREAK] = -1, streak
    if tail >= 0:  # Only now is there something to guess from the n-grams that end there.
        log[tail, NEXT] = entry
        for kind in range(len(NGRAMS)):
            if cursor[PLACES + kind] >= 0:
                table[cursor[PLACES + kind]] = tail + 1
    recent[(length - 1) % RECENT] = token
    code, hashed = np.uint64(cursor[KEY]), 0
    for kind in range(len(NGRAMS)):
        while hashed < min(NGRAMS[kind], length):
            code = (code + np.uint64(recent[(length - 1 - hashed) % RECENT] + 1)) * _MIX
            hashed += 1
        place = np.int64(code >> np.uint64(32)) & (len(table) - 1)
        cursor[PLACES + kind] = place if hashed == NGRAMS[kind] else -1

    if source >= 0 and log[source, NEXT] < 0:  # Another sample has come no further.
        source, match = -1, 0
    for kind in range(len(NGRAMS) - 1, -1, -1):
        if match > NGRAMS[kind]:
            break
        if cursor[PLACES + kind] >= 0:
            found = table[cursor[PLACES + kind]] - 1
            agreeing = _agreeing(log, found, recent, length)
            if agreeing >= match and agreeing >= NGRAMS[kind]:
                source, match = found, agreeing
                break
    cursor[TAIL], cursor[LENGTH], cursor[SOURCE], cursor[MATCH] = entry, length, source, match


@kernel()
def load(index: Any, slot: int, key: int, tokens: Any, end: int) -> None:
    """Put a sequence in `slot`, which may grow to `end` tokens."""
    cursor = index[2][slot]
    cursor[TAIL], cursor[LENGTH], cursor[END], cursor[KEY], cursor[SOURCE] = -1, 0, end, key, -1
    for token in tokens:
        _append(index, slot, token, False)


@kernel()
def observe(index: Any, slots: Any, record: Any, runs: Any) -> None:
    """Append to each slot the tokens of its run, which begins with its first row and its end."""
    for place in range(len(slots)):
        for row in range(runs[place, 0], runs[place, 1]):
            if record[row, 0] >= 0:
                _append(index, slots[place], np.int32(record[row, 0]), True)


@kernel()
def propose(index: Any, slots: Any, least: float, drafts: Any, gains: Any) -> None:
    """Fill a row of `drafts` for each slot but -1, with each token's chance of being reached and
    right in `gains`. A row's last place stays free.

    A draft ends before a gain below `least`, and leaves its sequence room for one more draw.
    """
    log, _, cursors, _, odds, _ = index
    for row in range(len(slots)):
        if slots[row] < 0:
            continue
        cursor, count, gain = cursors[slots[row]], 0, 1.0
        entry, room = cursor[SOURCE], min(drafts.shape[1], cursor[END] - cursor[LENGTH]) - 1
        while count < room and entry >= 0:
            # A loop that is shorter than the draft starts over.
            entry = log[cursor[SOURCE] if entry == cursor[TAIL] else entry, NEXT]
            if entry < 0:
                break
            counts = odds[_situation(cursor[MATCH] + count, log[entry, STREAK])]
            gain *= counts[0] / counts[1]
            if gain < least:
                break
            drafts[row, count], gains[row, count] = log[entry, TOKEN], gain
            count += 1
