"""Tell a reply that loops from one that is only regular.

A table, or code with like lines, brings some new n-gram in each line, and a listing that is given
twice repeats each n-gram once. A loop brings none, and goes round the same few again and again.
"""

NGRAM = 32
ROUNDS = 3  # the times that a stale stretch must have gone through its n-grams, on average


class StaleStretch:
    """The tokens at the end of a reply, from `start` on, that each end an n-gram seen before in it.

    `tokens` is the sequence's own list. The reply is its generated tokens from `since` on.
    """

    def __init__(self, tokens: list[int], prompt_length: int, since: int) -> None:
        self._tokens, self._first, self.since = tokens, prompt_length, since
        self.start = self.end = since
        self._distinct = 0
        self._last_seen: dict[int, int] = {}  # by hash, since the n-grams would take far more room

    def update(self) -> None:
        tokens, seen = self._tokens, self._last_seen
        for place in range(self.end, len(tokens) - self._first):
            end, earlier = self._first + place + 1, None
            if place + 1 - self.since >= NGRAM:
                key = hash(tuple(tokens[end - NGRAM : end]))
                earlier, seen[key] = seen.get(key), place
            if earlier is None:
                self.start, self._distinct = place + 1, 0
            else:
                self._distinct += earlier < self.start
        self.end = len(tokens) - self._first

    def tokens_to_go(self, least: int) -> int:
        """Count the fewest tokens until it can be a loop of `least` tokens, or 0 if it is one."""
        wanted = max(least, ROUNDS * self._distinct) - (self.end - self.start)
        return min(least, max(0, wanted))  # After one new n-gram, another stretch begins.
