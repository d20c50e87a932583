"""Reasoning in text that comes without its tokens: for the grader, and in older traces."""

import re

from ecusum_fast.reasoning.tags import KNOWN, THINK, Tags

OPEN, CLOSE = THINK
ANY_OPENING, ANY_CLOSING = (
    re.compile("|".join(map(re.escape, tags))) for tags in zip(*KNOWN, strict=True)
)


def partial_tag(text: str, tag: str) -> int:
    """How many characters at the end of `text` may be the start of `tag`."""
    return next((size for size in range(len(tag) - 1, 0, -1) if text.endswith(tag[:size])), 0)


def tagged(reasoning: str, reply: str) -> str:
    """Both as one text whose tags can be seen, whatever the model's own are."""
    if not reasoning:
        return reply
    return f"{OPEN}{reasoning}{CLOSE}{reply}" if reply else OPEN + reasoning


def split_text(text: str) -> tuple[str, str] | None:
    """The reasoning and the reply, or None without a tag. The prompt may have opened the block."""
    for tags in KNOWN:
        opens = text.lstrip().startswith(tags.opening)
        if opens or tags.closing in text:
            return Splitter(None if opens else True, tags).feed(text, last=True)
    return None


class Splitter:
    """`reasoning` says whether the text begins inside the block. If None, it may open one itself.

    The tags belong to neither part.
    """

    def __init__(self, reasoning: bool | None, tags: Tags = THINK) -> None:
        self.reasoning, self._tags, self._held = reasoning, tags, ""

    def feed(self, text: str, last: bool = False) -> tuple[str, str]:
        """What is now known to be reasoning, and to be the answer."""
        opening, closing = self._tags
        text, self._held = self._held + text, ""
        if self.reasoning is None:
            if opening.startswith(start := text.lstrip()) and start != opening and not last:
                self._held = text
                return "", ""
            self.reasoning = start.startswith(opening)
            text = start.removeprefix(opening) if self.reasoning else text
        if not self.reasoning:
            return "", text
        thought, closed, answer = text.partition(closing)
        self.reasoning = not closed
        sure = len(thought) - (0 if closed or last else partial_tag(thought, closing))
        self._held = thought[sure:]
        return thought[:sure], answer
