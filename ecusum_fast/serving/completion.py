"""The text of one choice of a completion, and the place of each of its tokens in that text."""

from collections.abc import Sequence

from ecusum_fast.serving.orders import Prompt
from ecusum_fast.tasks.reasoning.markup import BROKEN
from ecusum_fast.tasks.vocabulary import Vocabulary

_CHARACTER_TOKENS = 4  # A character has at most so many bytes.
_CONTEXT_TOKENS = 16


class Completion:
    """It takes a choice's pieces in order. `echoed` is the prompt, if the text begins with it."""

    def __init__(self, vocabulary: Vocabulary, echoed: Prompt | None) -> None:
        self._vocabulary, self._echoed = vocabulary, echoed
        self._begun = False
        self._before: Sequence[int] = echoed.ids if echoed else ()  # the tokens last placed
        self._offset = 0  # where the next token begins
        self._echo = ""

    def text(self, more: str, ids: Sequence[int]) -> str:
        """Return the piece's text, after the prompt if it is the first piece.

        The prompt's last token and the first new one may share a character, or need a space.
        """
        begun, self._begun = self._begun, True
        if begun or not (prompt := self._echoed):
            return more
        decode = self._vocabulary.decode
        spelled = decode(prompt.ids)
        self._echo = spelled if prompt.text is None else prompt.text
        self._offset = len(self._echo)
        for count in range(1, min(len(ids), _CHARACTER_TOKENS) + 1):
            joined, alone = decode([*prompt.ids, *ids[:count]]), decode(ids[:count])
            if not joined.endswith(BROKEN) and more.startswith(alone):
                if not joined.startswith(spelled):
                    spelled, self._echo = spelled.rstrip(BROKEN), self._echo.rstrip(BROKEN)
                    self._offset = len(self._echo)
                return self._echo + joined[len(spelled) :] + more[len(alone) :]
        return self._echo + more

    def prompt_offsets(self) -> list[int]:
        """Place the prompt's tokens. Its text may spell special ones, and lack an added BOS."""
        offsets, offset = [], 0
        for token, piece in zip(self._before, self._vocabulary.pieces(self._before), strict=True):
            offsets.append(offset)
            spellings = piece, piece.removeprefix(" ")
            found = (len(text) for text in spellings if self._echo.startswith(text, offset))
            if (size := next(found, None)) is None:
                size = len(piece) * self._shows(token)
            offset += size
        return offsets

    def offsets(self, ids: Sequence[int]) -> list[int]:
        """Place the next generated tokens, whether or not their text has been sent yet."""
        context = self._from_a_whole_character(self._before)
        pieces, offsets = self._vocabulary.pieces([*context, *ids])[len(context) :], []
        for token, piece in zip(ids, pieces, strict=True):
            offsets.append(self._offset)
            self._offset += len(piece) * self._shows(token)
        self._before = [*context, *ids]
        return offsets

    def _from_a_whole_character(self, ids: Sequence[int]) -> Sequence[int]:
        """Return the last of the tokens, which decide how the next ones are decoded."""
        start = max(0, len(ids) - _CONTEXT_TOKENS)
        while start and self._vocabulary.decode(ids[start:], special=True).startswith(BROKEN):
            start -= 1
        return ids[start:]

    def _shows(self, token: int) -> bool:
        return bool(self._vocabulary.decode([token, token]))
