"""The assistant's own turn in a prompt, and the question that it answers."""

import re
from collections.abc import Callable
from typing import Any

from ecusum_fast.tasks.reasoning.tags import Tags

# These are words that no template writes.
_ASKED, _SAID, _ASKED_AGAIN, _THOUGHT = "Zq1zq", "Zq2zq", "Zq3zq", "Zq4zq"


def _loosely(text: str) -> re.Pattern[str] | None:
    """Decoding may add or drop spaces around special tokens."""
    words = text.split()
    start = r"(?<!\w)" if words and words[0][0].isalnum() else ""
    return re.compile(start + r"\s*".join(map(re.escape, words))) if words else None


def _render(
    tokenizer: Any, *contents: str, prompting: bool, thought: str = "", **arguments: bool
) -> str:
    """Render a chat of turns that alternate. `thought` is the reasoning of the last one."""
    roles = "user", "assistant"
    messages = [{"role": roles[i % 2], "content": text} for i, text in enumerate(contents)]
    if thought:
        messages[-1] |= dict.fromkeys(("reasoning_content", "reasoning", "thinking"), thought)
    try:
        return tokenizer.apply_chat_template(
            messages, tokenize=False, add_generation_prompt=prompting, **arguments
        )
    except Exception:  # There is no template, or it raises what it likes.
        return ""


def _space_around_closing(tokenizer: Any, tags: Tags) -> tuple[str, str] | None:
    """Return the white space that the template writes before and after the closing tag.

    It shows in a past turn that has a thought, or in the empty block of a turn without reasoning.
    A template that only opens a block, on a line of its own, is taken to close it likewise.
    """
    opening, closing = map(re.escape, tags)
    past_turn = _render(tokenizer, _ASKED, _SAID, prompting=False, thought=_THOUGHT)
    if found := re.search(rf"{_THOUGHT}(\s*){closing}(\s*)", past_turn):
        return found[1], found[2]
    off, on = (
        _render(tokenizer, _ASKED, prompting=True, enable_thinking=flag, thinking=flag)
        for flag in (False, True)
    )
    if found := re.search(rf"(\n?){closing}(\s*)\Z", off):
        return found[1], found[2]
    return ("\n", "") if re.search(rf"{opening}\n\Z", on) else None


def opens_a_block(line_before: str) -> bool:
    """Tell whether an opening tag in plain text counts, by what precedes it in its line.

    Inside a line it is only mentioned, unless it is joined to the end of a sentence.
    """
    return not line_before.strip() or line_before.endswith((*".!?。！？",))


class Turns:
    """It learns how turns begin by rendering a made-up chat. `respell` encodes and decodes."""

    def __init__(self, tokenizer: Any, tags: Tags, respell: Callable[[str], str]) -> None:
        self._tags, self.space_around_closing = tags, _space_around_closing(tokenizer, tags)
        bare, prompted = (
            _render(tokenizer, _ASKED, prompting=flag).partition(_ASKED)[2]
            for flag in (False, True)
        )
        headings = (
            text.partition(tags.opening)[0].partition(tags.closing)[0]
            for text in (prompted.removeprefix(bare), prompted)
        )
        self._heading = _loosely(respell(next(filter(str.strip, headings), "")))
        self.after_a_reply = _render(tokenizer, _ASKED, _SAID, prompting=False).partition(_SAID)[2]
        chat = _render(tokenizer, _ASKED, _SAID, _ASKED_AGAIN, prompting=True)
        self._handover = _loosely(respell(chat.partition(_SAID)[2].partition(_ASKED_AGAIN)[0]))

    def _headings(self, prompt: str) -> list[re.Match[str]]:
        return list(self._heading.finditer(prompt)) if self._heading else []

    def question(self, prompt: str) -> str:
        """Return all of a prompt of one turn, or what follows a longer chat's last reply."""
        several = self._handover and len(self._headings(prompt)) > 1
        return self._handover.split(prompt)[-1] if self._handover and several else prompt

    def leaves_open(self, prompt: str) -> bool:
        """Tell whether the model's first token is one of reasoning.

        A tag that ends a line counts too, since text that no template wrote has no turns.
        """
        opening, closing = self._tags
        headings = self._headings(prompt)
        turn = prompt[headings[-1].end() :] if headings else prompt.rpartition("\nAnswer:")[2]
        before, opened, after = turn.rpartition(closing)[2].rpartition(opening)
        if not opened or before.endswith("`"):
            return False
        return opens_a_block(before.rpartition("\n")[2]) or not after.partition("\n")[0].strip()
