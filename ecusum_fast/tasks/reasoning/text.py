"""Reasoning in text that comes without its tokens: for the grader, and in older traces."""

import re

from ecusum_fast.tasks.reasoning.tags import KNOWN, THINK

OPEN, CLOSE = THINK
ANY_OPENING, ANY_CLOSING = (
    re.compile("|".join(map(re.escape, tags))) for tags in zip(*KNOWN, strict=True)
)


def partial_tag(text: str, tag: str) -> int:
    """Count how many characters at the end of `text` may be the start of `tag`."""
    return next((size for size in range(len(tag) - 1, 0, -1) if text.endswith(tag[:size])), 0)


def tagged(reasoning: str, reply: str) -> str:
    """Join both as one text whose tags can be seen, whatever the model's own are."""
    if not reasoning:
        return reply
    return f"{OPEN}{reasoning}{CLOSE}{reply}" if reply else OPEN + reasoning


def split_text(text: str) -> tuple[str, str] | None:
    """Return the reasoning and reply, or None with no tag. The prompt may have opened the block."""
    for tags in KNOWN:
        opens = text.lstrip().startswith(tags.opening)
        if opens or tags.closing in text:
            inside = text.lstrip().removeprefix(tags.opening) if opens else text
            reasoning, _, reply = inside.partition(tags.closing)
            return reasoning, reply
    return None
