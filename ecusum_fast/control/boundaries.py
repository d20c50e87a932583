"""A boundary is the end of a line or a sentence, where an injection splits no word or formula."""

import re
from collections.abc import Sequence

from ecusum_fast.tasks.vocabulary import Vocabulary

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


def _is_boundary(pieces: list[str], place: int) -> bool:
    before, after = "".join(pieces[:place]), "".join(pieces[place:])
    return bool(pieces[place - 1]) and _ends_something(before, after)


def is_boundary(ids: Sequence[int], place: int, vocabulary: Vocabulary) -> bool:
    """Tell whether a line or a sentence ends after that many of the tokens."""
    first = max(0, place - _CONTEXT)
    return _is_boundary(vocabulary.pieces(ids[first : place + 1]), place - first)


def boundary_before(ids: Sequence[int], cut: int, vocabulary: Vocabulary) -> int:
    """Return the nearest boundary within reach before `cut`, or else `cut`. The start is one."""
    first = max(0, cut - REACH - _CONTEXT)
    pieces = vocabulary.pieces(ids[first : cut + 1])
    for place in range(cut, max(0, cut - REACH) - 1, -1):
        if place == 0 or _is_boundary(pieces, place - first):
            return place
    return cut


def boundary_after(ids: Sequence[int], cut: int, vocabulary: Vocabulary) -> int:
    """Return the nearest boundary from `cut` on, or else the end of the last whole character."""
    first, last = max(0, cut - _CONTEXT), min(len(ids), cut + REACH)
    pieces = vocabulary.pieces(ids[first : last + 1])
    ends = (place for place in range(max(cut, 1), last + 1) if _is_boundary(pieces, place - first))
    return next(ends, None) or vocabulary.whole_characters(ids[:cut])


def as_paragraph(text: str, before: str) -> str:
    """Put as many line breaks before `text` as leave one empty line after `before`."""
    present = re.search(r"(?:\n[ \t]*){0,2}\Z", before)
    return "\n" * (2 - present[0].count("\n") if present else 2) + text.lstrip("\n")
