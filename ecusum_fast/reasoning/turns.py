"""The assistant's own turn in a prompt, and the question that it answers."""

import re
from collections.abc import Callable
from typing import Any

from ecusum_fast.reasoning.tags import Tags

_ASKED, _SAID, _ASKED_AGAIN = "Zq1zq", "Zq2zq", "Zq3zq"  # words that no template writes


def _loosely(text: str) -> re.Pattern[str] | None:
    """Decoding may add or drop spaces around special tokens."""
    words = text.split()
    start = r"(?<!\w)" if words and words[0][0].isalnum() else ""
    return re.compile(start + r"\s*".join(map(re.escape, words))) if words else None


def _render(tokenizer: Any, *contents: str, prompting: bool) -> str:
    roles = "user", "assistant"
    messages = [{"role": roles[i % 2], "content": text} for i, text in enumerate(contents)]
    try:
        return tokenizer.apply_chat_template(
            messages, tokenize=False, add_generation_prompt=prompting
        )
    except Exception:  # There is no template, or it raises what it likes.
        return ""


class Turns:
    """It learns how turns begin by rendering a made-up chat. `respell` encodes and decodes."""

    def __init__(self, tokenizer: Any, tags: Tags, respell: Callable[[str], str]) -> None:
        self._tags = tags
        bare, prompted = (
            _render(tokenizer, _ASKED, prompting=flag).partition(_ASKED)[2]
            for flag in (False, True)
        )
        headings = (
            text.partition(tags.opening)[0].partition(tags.closing)[0]
            for text in (prompted.removeprefix(bare), prompted)
        )
        self._heading = _loosely(respell(next(filter(str.strip, headings), "")))
        chat = _render(tokenizer, _ASKED, _SAID, _ASKED_AGAIN, prompting=True)
        self._handover = _loosely(respell(chat.partition(_SAID)[2].partition(_ASKED_AGAIN)[0]))

    def _headings(self, prompt: str) -> list[re.Match[str]]:
        return list(self._heading.finditer(prompt)) if self._heading else []

    def question(self, prompt: str) -> str:
        """All of a prompt of one turn. Of a longer chat, what follows the last reply."""
        several = self._handover and len(self._headings(prompt)) > 1
        return self._handover.split(prompt)[-1] if self._handover and several else prompt

    def leaves_open(self, prompt: str) -> bool:
        """Whether the model's first token is one of reasoning.

        Text that no template wrote has no turns. There a tag counts if it begins or ends a line.
        """
        opening, closing = self._tags
        headings = self._headings(prompt)
        turn = prompt[headings[-1].end() :] if headings else prompt.rpartition("\nAnswer:")[2]
        before, opened, after = turn.rpartition(closing)[2].rpartition(opening)
        if not opened or before.endswith("`"):
            return False
        beside = before.rpartition("\n")[2], after.partition("\n")[0]
        return bool(headings) or not all(map(str.strip, beside))
