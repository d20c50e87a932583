"""The pairs of tags that models reason between, and which of them is a given model's."""

import re
from collections.abc import Callable, Iterable
from typing import NamedTuple


class Tags(NamedTuple):
    opening: str
    closing: str


THINK = Tags("<think>", "</think>")
_FINAL_CHANNEL = "<|channel|>final<|message|>"
HARMONY = Tags("<|channel|>analysis<|message|>", f"<|end|><|start|>assistant{_FINAL_CHANNEL}")
KNOWN = (
    THINK,
    Tags("[THINK]", "[/THINK]"),  # Magistral
    Tags("<seed:think>", "</seed:think>"),
    Tags("◁think▷", "◁/think▷"),  # Kimi
    Tags("<|channel>thought", "<channel|>"),  # Gemma 4
    HARMONY,  # gpt-oss
    Tags("<|START_THINKING|>", "<|END_THINKING|>"),  # Command A
    Tags("<|begin_of_thought|>", "<|end_of_thought|>"),  # OpenThinker
    Tags("<thinking>", "</thinking>"),
)
REPLY_HEADINGS = {HARMONY: _FINAL_CHANNEL}
"""What a model writes before a reply that no reasoning precedes."""

_CLOSING = re.compile(r"([<\[])/([\w:-]{0,24}(?:think|thought|reason)[\w:-]{0,24}[>\]])", re.I)
_BRACKETED = re.compile(r"<[^<>]+>")


def find_tags(template: str, added: Iterable[str], is_token: Callable[[str], bool]) -> Tags | None:
    """A pair that the chat template writes beats one that is only in the vocabulary."""
    closings = _CLOSING.finditer(" ".join([template, *sorted(added)]))
    candidates = [*KNOWN, *(Tags(found[1] + found[2], found[0]) for found in closings)]

    def evidence(tags: Tags) -> tuple[bool, bool]:
        tokens = (part for tag in tags for part in _BRACKETED.findall(tag) or [tag])
        return any(tag in template for tag in tags), all(map(is_token, tokens))

    best = max(candidates, key=evidence)
    return best if any(evidence(best)) else None
