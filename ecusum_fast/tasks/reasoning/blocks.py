"""The blocks of reasoning among one sequence's generated tokens.

Nothing happens as tokens are appended: each question first reads those that are new. So drafts
need no care, and a sequence that nobody asks about costs nothing until it is finished.
"""

import re
from itertools import compress
from typing import NamedTuple

from ecusum_fast.tasks.reasoning.markup import BROKEN, WORDS, Markup, Tag
from ecusum_fast.tasks.reasoning.text import partial_tag
from ecusum_fast.tasks.reasoning.turns import opens_a_block

_START = 32  # tokens within which tags that are only assumed must have opened


class _Mark(NamedTuple):
    tag: Tag
    first: int  # the token in which it begins
    end: int  # the tokens up to the one that completes it
    size: int  # its characters in a trace's text
    tail: int  # characters of that token that follow it
    spent: int  # tokens of reasoning before it


def _begun(text: str, whole: str, tag: Tag) -> int:
    """Count the characters at the end of `text` that may yet become the tag, spelled `whole`."""
    stem = whole.rpartition("final")[0] + "final"
    worded = tag.takes_words and re.search(rf"{re.escape(stem)}{WORDS}\Z", text[-2 * tag.reach :])
    return max(partial_tag(text, whole), len(worded[0]) if worded else 0)


class Blocks:
    """`tokens` is the sequence's own list, whose first `prompt_length` are its prompt.

    Positions count generated tokens. A token that holds part of a tag is none of the reasoning's.
    """

    def __init__(
        self, markup: Markup, tokens: list[int], prompt_length: int, begins_open: bool
    ) -> None:
        self._markup, self._tokens, self._first = markup, tokens, prompt_length
        self._begins_open, self._read = begins_open, 0
        self._marks: list[_Mark] = []
        self._measured: list[tuple[int, list[int]]] = []  # see `_text_ends`

    @classmethod
    def of(cls, markup: Markup, tokens: list[int], prompt_length: int) -> "Blocks":
        return cls(markup, tokens, prompt_length, markup.leaves_open(tokens[:prompt_length]))

    def rewind(self, kept: int) -> None:
        """Call it when the tokens are cut."""
        self._read = min(self._read, kept)
        while self._marks and self._marks[-1].end > kept:
            self._marks.pop()
        del self._measured[len(self._marks) :]

    def is_open(self, position: int | None = None) -> bool:
        """Tell whether a reasoning block is open after that many tokens, or after all."""
        marks = (m for m in reversed(self._update()) if position is None or m.end <= position)
        return next((mark.tag.opens for mark in marks), self._begins_open)

    @property
    def since(self) -> int:
        """Return where the present block, or the present stretch of the reply, began."""
        return marks[-1].end if (marks := self._update()) else 0

    @property
    def replying(self) -> bool:
        """Tell whether the last tag that the sequence wrote, or was given, is a closing one."""
        return bool(marks := self._update()) and not marks[-1].tag.opens

    @property
    def spent(self) -> int:
        """Count the tokens of reasoning, over all blocks."""
        self._update()
        return self._spent_before(self._read)

    @property
    def spans(self) -> list[list[int]]:
        """Return each block's first token and the one after its last."""
        spans = [[0, 0]] if self._begins_open else []
        inside = self._begins_open
        for mark in self._update():
            if mark.tag.opens:
                spans.append([mark.end, mark.end])
            elif inside:
                spans[-1][1] = max(spans[-1][0], mark.first)
            inside = mark.tag.opens
        if inside:
            spans[-1][1] = self._read
        return spans

    @property
    def text_start(self) -> int:
        """Return where the present block, or stretch of the reply, begins in the tokens' text."""
        return self._text_ends()[-1] - marks[-1].tail if (marks := self._update()) else 0

    def closing_from(self) -> int:
        """Return the first token of what may yet become the closing tag, or else the end."""
        tag, end = self._markup.closing, len(self._tokens) - self._first
        symbols = self._symbols(end - tag.reach, end)
        whole = symbols.rstrip(BROKEN)
        begun = _begun(whole, tag.symbols, tag)
        if whole != symbols and tag.symbols[begun : begun + 1].isascii():
            return end
        if begun:
            return self._where(whole[-begun:], end, tag.reach)
        starts = range(end, max(0, end - tag.reach), -1)
        return next((s for s in starts if not self._symbols(s - 4, s).endswith(BROKEN)), 0)

    def split(self, text: str, more_to_come: bool = False) -> tuple[str, str]:
        """Split `text`, the start of the tokens' text, into the reasoning and the reply.

        With `more_to_come`, what may turn out to be a tag is held back, so both only ever grow.
        """
        marks, inside, place = self._update(), self._begins_open, 0
        if more_to_come:
            tags = *self._markup.outside, self._markup.closing
            held = max(_begun(text, tag.shown + "\0", tag) for tag in tags)
            text = text[: len(text) - held]
        reply: list[str] = []
        reasoning: list[str] = []
        for mark, end in zip(marks, self._text_ends(), strict=True):
            before = text[place : max(0, end - mark.tail - mark.size)]
            if (
                inside or mark is not marks[0] or before.strip()
            ):  # Not the space before a first tag.
                (reasoning if inside else reply).append(before)
            place, inside = end - mark.tail, mark.tag.opens
        if marks or inside or text.strip() or not more_to_come:
            (reasoning if inside else reply).append(text[place:])
        return "".join(reasoning), "".join(reply)

    def _symbols(self, start: int, end: int) -> str:
        return self._markup.symbols(self._tokens[self._first + max(0, start) : self._first + end])

    def _where(self, symbols: str, end: int, reach: int) -> int:
        """Return the last token from which on `symbols` can be read."""
        starts = range(end - 1, max(0, end - reach) - 1, -1)
        return next((start for start in starts if symbols in self._symbols(start, end)), starts[-1])

    def _inside(self) -> bool:
        return self._marks[-1].tag.opens if self._marks else self._begins_open

    def _spent_before(self, position: int) -> int:
        spent, since = (self._marks[-1].spent, self._marks[-1].end) if self._marks else (0, 0)
        return spent + max(0, position - since) * self._inside()

    def _update(self) -> list[_Mark]:
        start, self._read = self._read, len(self._tokens) - self._first
        fresh, markup = self._tokens[self._first + start :], self._markup
        for end in compress(range(start + 1, self._read + 1), map(markup.may_end, fresh)):
            if self._inside():
                self._look_for(markup.closing, end)
            elif markup.found or not (self._marks or end > _START):
                any(self._look_for(tag, end) for tag in markup.outside)
            else:
                break
        return self._marks

    def _look_for(self, tag: Tag, end: int) -> bool:
        """Mark the tag if the token before `end` completes it."""
        start = max(0, end - tag.reach - 1) if self._markup.found or not tag.opens else 0
        if not tag.atoms.issubset(self._tokens[self._first + start : self._first + end]):
            return False
        if not tag.pattern.search(symbols := self._symbols(start, end)):
            return False
        old = len(self._symbols(start, end - 1).rstrip(BROKEN))
        found = next((match for match in tag.pattern.finditer(symbols) if match.end() > old), None)
        if not found or (tag.opens and self._only_mentions(tag, end, symbols, found.start())):
            return False
        first, size = self._where(found[0], end, tag.reach), len(tag.shown)
        size += len(self._markup.shown(found[1]))
        tail = len(symbols) - found.end()
        self._marks.append(_Mark(tag, first, end, size, tail, self._spent_before(first)))
        return True

    def _only_mentions(self, tag: Tag, end: int, symbols: str, place: int) -> bool:
        """Tell whether the opening tag at that place of the last symbols opens no block."""
        before = symbols[:place]
        if before.endswith("`") or (before.strip() and not self._markup.found):
            return True
        if tag.atoms:
            return False
        since = self._marks[-1].end if self._marks else 0
        line = self._symbols(max(since, end - tag.reach - _START), end)[: place - len(symbols)]
        return not opens_a_block(line.rpartition("\n")[2])

    def _text_ends(self) -> list[int]:
        """Return, for each mark, the length of the text up to its last token.

        Each stretch is decoded once, after the last one that had any text, since a word's first
        space depends on that.
        """
        text, done = self._markup.text, len(self._measured)
        length, context = self._measured[-1] if done else (0, [])
        start = self._marks[done - 1].end if done else 0
        for mark in self._marks[done:]:
            stretch = self._tokens[self._first + start : self._first + mark.end]
            if text(stretch * 2):
                length += len(text(context + stretch)) - len(text(context))
                context = stretch
            self._measured.append((length, context))
            start = mark.end
        return [length for length, _ in self._measured]
