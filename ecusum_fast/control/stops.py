"""Stop strings. They are looked for in the kept tokens alone, so a backtrack needs no undoing."""

import sys

from ecusum_fast.control.transcript import Transcript
from ecusum_fast.settings import Sampling
from ecusum_fast.tasks.reasoning.markup import BROKEN, Markup
from ecusum_fast.tasks.vocabulary import Vocabulary


class StopStrings:
    """A string counts once a drawn token completes it. One that spells a special token, which
    `text` leaves out, stands for that token."""

    def __init__(self, sampling: Sampling, vocabulary: Vocabulary, markup: Markup) -> None:
        self._strings = strings = sampling.stop
        self._stop_in = sampling.stop_in
        self._vocabulary = vocabulary
        self._closing_tag = markup.tags.closing
        spellings = map(vocabulary.encode, strings)
        self._special = {i[0] for i in spellings if len(i) == 1 and not vocabulary.decode(i)}
        self._endings = {string[-1] for string in strings} | {BROKEN}
        # A tail may begin inside a character, or lose its first space.
        self._reach = max(map(len, strings)) + 4
        self._may_end: dict[int, bool] = {}

    def may_end(self, token: int) -> bool:
        """Tell whether some text before it could make the token complete a string."""
        if token not in self._may_end:  # Twice, since decoding may drop a text's first space.
            text = self._vocabulary.decode([token, token])
            self._may_end[token] = token in self._special or not self._endings.isdisjoint(text)
        return self._may_end[token]

    def find(self, transcript: Transcript, chat: bool) -> int | None:
        """If the last token completes a string, return the characters from its start on."""
        tokens, first, decode = transcript.tokens, transcript.prompt_length, self._vocabulary.decode
        if tokens[-1] in self._special:
            return 0
        if not self.may_end(tokens[-1]):
            return None
        start, before = len(tokens) - 1, ""
        while start > first and len(before) < self._reach:
            start = max(first, start - max(self._reach, len(tokens) - start))
            before = decode(tokens[start:-1])
        text = decode(tokens[start:])
        # The token may have completed a character that was broken until now.
        old = len(before) if text.startswith(before) else len(before.rstrip(BROKEN))
        places = []
        for string in self._strings:
            if (place := text.find(string, max(0, old - len(string) + 1))) >= 0:
                reach = self._stoppable_characters(transcript, string, chat)
                places.append(text.find(string, max(place, len(text) - reach)))
        return max((len(text) - place for place in places if place >= 0), default=None)

    def _stoppable_characters(self, transcript: Transcript, string: str, chat: bool) -> int:
        """Count the characters at the end of the text in which that string may stand.

        The white space after a closing tag is no part of the reply. A string that holds the tag
        itself is meant to end the reasoning.
        """
        in_reply = self._stop_in == "reply" or (self._stop_in == "auto" and chat)
        blocks = transcript.blocks
        if not in_reply or self._closing_tag in string:
            return sys.maxsize
        if not blocks.replying:
            return 0 if blocks.is_open() else sys.maxsize
        return len(self._vocabulary.decode(transcript.generated)[blocks.text_start :].lstrip())
