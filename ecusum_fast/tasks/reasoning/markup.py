"""A pair of tags as one tokenizer spells them.

A part of a tag that is an added token matches that token alone, so a model may write about its
tags. Any other part matches its text, however the tokens divide it. For matching, each such added
token becomes one lone surrogate, which no decoded text holds.
"""

import re
from collections.abc import Sequence
from itertools import groupby
from typing import Any, NamedTuple

from ecusum_fast.errors import UsageError
from ecusum_fast.tasks.reasoning.tags import REPLY_HEADINGS, THINK, Tags, find_tags
from ecusum_fast.tasks.reasoning.turns import Turns

BROKEN = "\ufffd"
_MESSAGE, _WORDS = "<|message|>", 48
WORDS = rf"[ -~]{{0,{_WORDS}}}?"
"""What may stand inside a tag that takes words, such as " <|constrain|>json"."""


class Tag(NamedTuple):
    opens: bool
    symbols: str
    shown: str  # what is left of it in a trace's text, which has no special tokens
    atoms: frozenset[int]  # its added tokens
    reach: int  # the most tokens that it can take
    pattern: re.Pattern[str]  # It finds the symbols. Its one group is any words inside the tag.
    takes_words: bool  # before its last token, as gpt-oss's heading takes the reply's format


class _MayEnd(dict[int, bool]):
    """For each token that was asked about, whether some text before it lets it complete a tag."""

    def __init__(self, markup: "Markup", tags: Sequence[Tag]) -> None:
        self._markup, self._lasts = markup, {tag.symbols[-1] for tag in tags}
        if any(last.isprintable() and not last.isascii() for last in self._lasts):
            self._lasts.add(BROKEN)  # It takes several bytes, and a token may hold only the last.

    def __missing__(self, token: int) -> bool:
        # Twice, since decoding may drop a text's first space.
        self[token] = not self._lasts.isdisjoint(self._markup.symbols([token, token]))
        return self[token]


def _added_tokens(tokenizer: Any) -> dict[str, int]:
    special = dict(zip(tokenizer.all_special_tokens, tokenizer.all_special_ids, strict=False))
    return special | (tokenizer.get_added_vocab() if hasattr(tokenizer, "get_added_vocab") else {})


def shown(tokenizer: Any, ids: Sequence[int], hidden: frozenset[int] | None) -> str:
    """Return the tokens' text, without those `hidden`. None stands for all special ones."""
    kept = [token for token in ids if token not in hidden] if hidden else list(ids)
    return tokenizer.decode(
        kept, skip_special_tokens=hidden is None, clean_up_tokenization_spaces=False
    )


class Markup:
    """Without `tags` it looks for the model's own. If none are `found` it assumes `<think>`, which
    then opens a block only at the very start of the assistant's turn. See `shown` for `hidden`."""

    def __init__(
        self, tokenizer: Any, tags: Tags | None = None, hidden: frozenset[int] | None = None
    ) -> None:
        self._tokenizer, self._hidden, added = tokenizer, hidden, _added_tokens(tokenizer)
        template = str(getattr(tokenizer, "chat_template", None) or "")
        own = tags or find_tags(template, added, lambda text: self._token(text) is not None)
        self.found, self.tags = own is not None, own or THINK
        heading = REPLY_HEADINGS.get(self.tags)

        # Some vocabularies add runs of spaces, or plain words, which a model may also spell out.
        atoms = [t for t in added if len(t) > 2 and t.strip() and not t.isalnum()]
        atoms = sorted((t for t in atoms if any(t in tag for tag in self.tags)), key=len)[::-1]
        self._atoms = {text: added[text] for text in atoms}
        self._symbols = {added[text]: chr(0xD800 + place) for place, text in enumerate(atoms)}
        self._splitter = re.compile(f"({'|'.join(map(re.escape, atoms)) or '(?!)'})")

        self.opening = self._tag(self.tags.opening, opens=True)
        self.closing = self._tag(self.tags.closing, opens=False)
        self.outside = [self.opening, *([self._tag(heading, opens=False)] if heading else [])]
        self.may_end = _MayEnd(self, [*self.outside, self.closing]).__getitem__
        self.turns = Turns(tokenizer, self.tags, lambda text: self.spelled(self._encode(text)))
        for tag, text in zip((self.opening, self.closing), self.tags, strict=True):
            if tags and tag.symbols not in self.symbols(self._in_parts(text)):
                raise UsageError(f"reasoning.tags: this model's tokenizer cannot write {text!r}")

    def describe(self) -> list[str] | None:
        return list(self.tags) if self.found else None

    def require_tags(self) -> None:
        """Refuse a model without reasoning tags, since a budget could never be kept."""
        if not self.found:
            raise UsageError(
                "a thinking budget needs the tags that this model reasons between, and neither its "
                "tokenizer nor its chat template has a pair. Name them, as in "
                """'reasoning.tags=["<think>","</think>"]' (in Python, reasoning_tags=)."""
            )

    def text(self, ids: Sequence[int], special: bool = False) -> str:
        return shown(self._tokenizer, ids, frozenset() if special else self._hidden)

    def spelled(self, ids: Sequence[int]) -> str:
        return self.text(ids, special=True)

    def symbols(self, ids: Sequence[int]) -> str:
        """Return the symbols in which a `Tag` is looked for."""
        runs = groupby(ids, self._symbols.get)
        return "".join(s * len([*run]) if s else self.spelled([*run]) for s, run in runs)

    def leaves_open(self, prompt_ids: Sequence[int]) -> bool:
        return self.turns.leaves_open(self.spelled(prompt_ids))

    def closing_ids(self, before: str = "", after: str = "") -> list[int]:
        """Return the tokens of the closing tag and the text `after` it.

        The white space around the tag is the chat template's. `before` stands in where that is
        not known.
        """
        before, space = self.turns.space_around_closing or (before, "")
        after = space + after.lstrip("\n") if space else after
        ids, own = (
            self._encode(before + self.tags.closing + after),
            self._in_parts(self.tags.closing),
        )
        # A tokenizer may be set to read special tokens as text, or have no merges that reach one.
        if self.closing.atoms.issubset(ids) and (len(own) > 1 or own[0] in ids):
            return ids
        return [*self._encode(before), *own, *self._encode(after)]

    def _encode(self, text: str) -> list[int]:
        return self._tokenizer.encode(text, add_special_tokens=False, verbose=False) if text else []

    def _token(self, text: str) -> int | None:
        token = self._tokenizer.convert_tokens_to_ids(text)
        return token if token is not None and self.spelled([token]).strip() == text else None

    def _in_parts(self, tag: str) -> list[int]:
        ids: list[int] = []
        for part in filter(None, self._splitter.split(tag)):
            token = self._atoms.get(part, self._token(part))
            ids += self._encode(part) if token is None else [token]
        return ids

    def _tag(self, text: str, opens: bool) -> Tag:
        parts = [(part, self._atoms.get(part)) for part in self._splitter.split(text)]
        symbols = "".join(part if token is None else self._symbols[token] for part, token in parts)
        shown = "".join(part for part, token in parts if token is None or self.text([token]))
        atoms = frozenset(token for _, token in parts if token is not None)
        reach = sum(len(part.encode()) if token is None else 1 for part, token in parts)
        takes_words = not opens and self.tags in REPLY_HEADINGS
        last = len(self._symbols[self._atoms[_MESSAGE]] if _MESSAGE in self._atoms else _MESSAGE)
        start, end = (symbols[:-last], symbols[-last:]) if takes_words else (symbols, "")
        pattern = re.compile(f"{re.escape(start)}({WORDS * takes_words}){re.escape(end)}")
        return Tag(opens, symbols, shown, atoms, reach + _WORDS * takes_words, pattern, takes_words)

    def shown(self, symbols: str) -> str:
        """Return what a trace's text has of some words inside a tag."""
        return self.text(self._encode(symbols))
