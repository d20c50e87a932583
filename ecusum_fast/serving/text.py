"""The text of a sequence's settled tokens, in pieces that its final text is sure to begin with."""

import re
from collections.abc import Sequence

from ecusum_fast.models.vocabulary import BROKEN, Vocabulary

# SentencePiece's bytes decode as a run, which one bad byte spoils whole.
_BYTE = re.compile(r"<0x[0-9A-F]{2}>")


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
