"""Where text may be cut, so that what is injected stands in no word and in no formula."""

import re
from collections.abc import Sequence

from ecusum_fast.models.vocabulary import Vocabulary

REACH = 64  # tokens that a cut may move back
_CONTEXT = 64  # tokens before those, in which a formula may have begun
# Not the "2." that numbers a step, nor the full stop of an abbreviation such as "Mr." or "e.g."
_SENTENCE = re.compile(
    r"(?:[!?]|(?<!\n\d)(?<!\n\d\d)(?<!\bMr)(?<!\bMs)(?<!\bDr)(?<!\bMrs)(?<!\b[a-z]\.[a-z])\.)"
    r"[\"'”’)*]* *\Z"
)
_LINE = re.compile(r"(?:\n[ \t]*|[。！？])\Z")
_FORMULA = re.compile(r"(?<!\\)\\[\[\]()]")


def _ends_something(before: str, after: str) -> bool:
    if (marks := _FORMULA.findall(before)) and marks[-1][1] in "[(":
        return False
    spaced = before[-1:].isspace() or after[:1].isspace()
    return bool(_LINE.search(before) or (spaced and _SENTENCE.search("\n" + before)))


def boundary_before(ids: Sequence[int], cut: int, vocabulary: Vocabulary) -> int:
    """The nearest end of a line or of a sentence within reach, the start included; else `cut`."""
    first = max(0, cut - REACH - _CONTEXT)
    pieces = vocabulary.pieces(ids[first : cut + 1])
    for place in range(cut, max(0, cut - REACH) - 1, -1):
        before, after = "".join(pieces[: place - first]), "".join(pieces[place - first :])
        if place == 0 or (pieces[place - first - 1] and _ends_something(before, after)):
            return place
    return cut


def as_paragraph(text: str, before: str) -> str:
    """`text`, with as many line breaks ahead of it as leave one empty line after `before`."""
    present = re.search(r"(?:\n[ \t]*){0,2}\Z", before)
    return "\n" * (2 - present[0].count("\n") if present else 2) + text.lstrip("\n")
