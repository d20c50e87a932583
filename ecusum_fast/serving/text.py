"""The text of a sequence's settled tokens, in pieces that its final text is sure to begin with."""

import re
from collections.abc import Sequence

from ecusum_fast.recipe import Recipe
from ecusum_fast.tasks.reasoning.blocks import Blocks
from ecusum_fast.tasks.reasoning.markup import BROKEN
from ecusum_fast.tasks.vocabulary import Vocabulary

# SentencePiece's bytes decode as a run, which one bad byte spoils whole.
_BYTE = re.compile(r"<0x[0-9A-F]{2}>")

Parts = tuple[str, str, str]


class TextStream:
    def __init__(self, vocabulary: Vocabulary, stops: Sequence[str]) -> None:
        self._vocabulary = vocabulary
        self._reserve = max(map(len, stops), default=1) - 1  # A stop string may begin in these.
        self._context = self._done = 0  # Decoding from `_context` on keeps a word's first space.
        self._held = ""

    def advance(self, settled: list[int]) -> str:
        """`settled` holds all such tokens so far."""
        decode, end = self._vocabulary.decode, len(settled)
        spelling = self._vocabulary.tokenizer.convert_ids_to_tokens
        while end > self._done and (
            _BYTE.fullmatch(spelling(settled[end - 1]) or "") or not decode([settled[end - 1]] * 2)
        ):
            end -= 1
        if end <= self._done:
            return ""
        before, text = (decode(settled[self._context : stop]) for stop in (self._done, end))
        if text.endswith(BROKEN):
            return ""
        self._context, self._done = self._done, end
        text = self._held + text[len(before) :]
        sure = max(0, len(text) - self._reserve)
        self._held = text[sure:]
        return text[:sure]


class PartsStream:
    """The text, the reasoning and the reply together. `opened`: the prompt left a block open."""

    def __init__(self, vocabulary: Vocabulary, recipe: Recipe, opened: bool) -> None:
        self._text = TextStream(vocabulary, recipe.sampling.stop)
        self._tokens: list[int] = []
        self._blocks = Blocks(vocabulary.markup(recipe.reasoning.tags), self._tokens, 0, opened)
        self._sent: Parts = "", "", ""

    def advance(self, settled: list[int]) -> Parts:
        """Return what is new of the reasoning and of the reply."""
        if not (more := self._text.advance(settled)):
            return "", "", ""
        self._tokens += settled[len(self._tokens) :]
        text = self._sent[0] + more
        whole = text, *self._blocks.split(text, more_to_come=True)
        if (rest := self.rest(whole)) is None:  # It will be refused at its end, if that stays so.
            self._sent = text, *self._sent[1:]
            return more, "", ""
        self._sent = whole
        return rest

    def rest(self, whole: Parts) -> Parts | None:
        """Return the unsent part of each, or None if one does not begin with what was sent."""
        if not all(map(str.startswith, whole, self._sent)):
            return None
        text, reasoning, reply = map(str.removeprefix, whole, self._sent)
        return text, reasoning, reply
