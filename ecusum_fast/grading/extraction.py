"""Find the final answer in a text, in time linear in its length."""

import re
from collections import deque

_BRACES = re.compile(r"\\(?:boxed|fbox) ?\{|\\.|[{}]", re.DOTALL)
# A dash after a digit or a word is a range or a subtraction, not a sign.
_NUMBER = re.compile(
    r"(?:(?<![\w)\]}-])[-−]\\?\$?)?"
    r"(?:\d+/\d+(?![.,]?\d)|(?:\d{1,3}(?:(?:,|\{,\}|,\\!)\d{3})+(?!\d)|\d+)(?:\.\d+)?|(?<![\w.])\.\d+)",
    re.ASCII,
)
_STATED_CHOICE = re.compile(r"(?i:answer|option|choice)(?: is)?[\s:*]{0,6}\(?([A-D])\b|\(([A-D])\)")
_BOXED_CHOICE = re.compile(r"(?:\\[a-z]+\{|[\s(*])*([A-D])(?:[).:}*]|\s*$)")
_VISIBLE = re.compile(r"\S")


def last_box(text: str) -> str | None:
    """The content of the last `\\boxed{}` that is closed and not empty."""
    opened: list[int | None] = []
    start = end = -1
    for match in _BRACES.finditer(text):
        token = match.group()
        if token == "}":
            begin = opened.pop() if opened else None
            if begin is not None and begin > start and _VISIBLE.search(text, begin, match.start()):
                start, end = begin, match.start()
        elif token == "{":
            opened.append(None)
        elif len(token) > 2:
            opened.append(match.end())
    return text[start:end].strip() if start >= 0 else None


def extract_answer(text: str) -> str | None:
    """The last box, else the last number. Empty and unclosed boxes are passed over."""
    if (box := last_box(text)) is not None:
        return box
    last = deque(_NUMBER.finditer(text), maxlen=1)
    return last[0].group() if last else None


def extract_choice(text: str) -> str | None:
    """The letter A to D in the last box, else the last one that the text states as a choice."""
    if (box := last_box(text)) is not None:
        match = _BOXED_CHOICE.match(box)
        return match.group(1) if match else box
    last = deque(_STATED_CHOICE.finditer(text), maxlen=1)
    return (last[0].group(1) or last[0].group(2)) if last else None


def gold_answer(reference: str) -> str:
    """The answer in a reference: what follows `####`, else its last box, else all of it."""
    if "####" in reference:
        return reference.rpartition("####")[2].strip()
    return last_box(reference) or reference.strip()
