"""Stop strings. They are looked for in the kept tokens alone, so a backtrack needs no undoing."""

from collections.abc import Sequence

from ecusum_fast.models.vocabulary import BROKEN, Vocabulary


class StopStrings:
    """A string counts once a drawn token completes it. One that spells a special token, which
    `text` leaves out, stands for that token."""

    def __init__(self, strings: Sequence[str], vocabulary: Vocabulary) -> None:
        self._strings, self._vocabulary = strings, vocabulary
        spellings = map(vocabulary.encode, strings)
        self._special = {i[0] for i in spellings if len(i) == 1 and not vocabulary.decode(i)}
        self._endings = {string[-1] for string in strings} | {BROKEN}
        # A tail may begin inside a character, or lose its first space.
        self._reach = max(map(len, strings)) + 4
        self._may_end: dict[int, bool] = {}

    def may_end(self, token: int) -> bool:
        """Whether some text before it could make the token complete a string."""
        if token not in self._may_end:  # Twice, since decoding may drop a text's first space.
            text = self._vocabulary.decode([token, token])
            self._may_end[token] = token in self._special or not self._endings.isdisjoint(text)
        return self._may_end[token]

    def overhang(self, tokens: Sequence[int], first: int) -> int | None:
        """If the last of `tokens[first:]` completes a string, the characters from its start on."""
        token, decode = tokens[-1], self._vocabulary.decode
        if token in self._special:
            return 0
        if not self.may_end(token):
            return None
        start, before = len(tokens) - 1, ""
        while start > first and len(before) < self._reach:
            start = max(first, start - max(self._reach, len(tokens) - start))
            before = decode(tokens[start:-1])
        text = decode(tokens[start:])
        # The token may have completed a character that was broken until now.
        old = len(before) if text.startswith(before) else len(before.rstrip(BROKEN))
        found = (text.find(string, max(0, old - len(string) + 1)) for string in self._strings)
        return max((len(text) - place for place in found if place >= 0), default=None)
