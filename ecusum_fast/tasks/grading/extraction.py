"""Boxes, a reference's answer, and the paper's rule, each in time linear in the text."""

import re
from collections import deque
from collections.abc import Iterator

_BRACES = re.compile(r"\\(?:boxed|fbox|framebox) ?\{|\\.|[{}]", re.DOTALL)
# A dash after a digit or a word is a range or a subtraction, not a sign.
_NUMBER = re.compile(
    r"(?:(?<![\w)\]}-])[-−]\\?\$?)?"
    r"(?:\d+/\d+(?![.,]?\d)|(?:\d{1,3}(?:(?:,|\{,\}|,\\!)\d{3})+(?!\d)|\d+)(?:\.\d+)?|(?<![\w.])\.\d+)",
    re.ASCII,
)
_STATED_CHOICE = re.compile(
    r"(?i:answer|option|choice)(?: is)?[\s:*]{0,6}\(?([A-D])\b|\(([A-D])\)"
    r"|(?i:answer)(?: is|:)[\s:*]{0,6}\(?([E-J])(?=[).*\n]|$)"
)
_BOXED_CHOICE = re.compile(r"(?:\\[a-z]+\{|[\s(*])*([A-J])(?:[).:}*]|\s*$)")
_VISIBLE = re.compile(r"\S")


def boxes(text: str) -> Iterator[tuple[int, int]]:
    """Find the span inside each `\\boxed{}` that is closed, not empty, and holds no other."""
    opened: list[int | None] = []
    start = -1
    for match in _BRACES.finditer(text):
        token = match.group()
        if token == "}":
            begin = opened.pop() if opened else None
            if begin is not None and begin > start and _VISIBLE.search(text, begin, match.start()):
                start = begin
                yield begin, match.start()
        elif token == "{":
            opened.append(None)
        elif len(token) > 2:
            opened.append(match.end())


def last_box(text: str) -> str | None:
    """Return the content of the last `\\boxed{}` that is closed and not empty."""
    last = deque(boxes(text), maxlen=1)
    return text[slice(*last[0])].strip() if last else None


def extract_answer(text: str) -> str | None:
    """Return the last box, else the last number. Empty and unclosed boxes are passed over."""
    if (box := last_box(text)) is not None:
        return box
    last = deque(_NUMBER.finditer(text), maxlen=1)
    return last[0].group() if last else None


def extract_choice(text: str) -> str | None:
    """Return the letter in the last box, else the last that the text states as a choice."""
    if (box := last_box(text)) is not None:
        match = _BOXED_CHOICE.match(box)
        return match.group(1) if match else box
    last = deque(_STATED_CHOICE.finditer(text), maxlen=1)
    return last[0][last[0].lastindex or 0] if last else None


def gold_answer(reference: str) -> str:
    """Return a reference's last line of `#### answer`, else its last box, else all of it.

    `####` with more lines after it is a heading, unless a number alone follows it.
    """
    _, mark, after = reference.rpartition("####")
    line, _, rest = after.strip().partition("\n")
    if mark and "\\boxed" not in after and (not rest or _NUMBER.fullmatch(line.strip())):
        return line.strip()
    return last_box(reference) or reference.strip()
