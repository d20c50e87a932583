"""The two ways to give an answer outright: in a box, and after words such as "the answer is"."""

import re
from collections import deque
from collections.abc import Callable, Iterable
from typing import NamedTuple

from ecusum_fast.tasks.grading.extraction import boxes
from ecusum_fast.tasks.grading.languages import ANSWER_CUE
from ecusum_fast.tasks.grading.passages import Passage

REACH = 400  # characters after a cue in which its answer must stand
_KEPT = 64  # of the last boxes and cues
_SPACE = r"(?:[\s$*]|\\[()\[\],;: ]|\\q?quad|\\text\{|\})"
_JOINER = re.compile(
    rf"{_SPACE}*+(?:[,;]|and|or){_SPACE}*+(?:(?:and|or){_SPACE}*+)?"
    rf"(?:[a-zA-Z](?:_\{{?\w\}}?)?\s*={_SPACE}*+)?"
)
_CUE = re.compile(
    r"(?P<final>final\s)?(?<!wrong )(?<!incorrect )"
    r"(?:answers?|(?<=correct )(?:option|choice)|(?<=best )(?:option|choice))\b"
    r"(?: (?:to|for) (?:the|this|your) \w{1,12})?[\s*_\"]{0,6}"
    r"(?:(?:is|are|(?:would|will|should|must) be)\b(?:,? (?:therefore|thus|then|indeed),?)?"
    r"|[:=：]|(?<=[\n*]))|<answer>|^####(?= *+(?!\d+[.)] )[^\n]{1,30}$)"
    f"|{ANSWER_CUE}",
    re.IGNORECASE | re.MULTILINE,
)
_DOUBT = re.compile(r"\b(?:maybe|perhaps|possibly|if|whether|suppose|assum\w+|guess)\b", re.I)
_THINKS_ON = re.compile(r"\b(?:Wait|Hmm|But|However|Alternatively|Actually|Maybe|Perhaps)\b")
_RETRACTION = re.compile(
    r"\b(?:actually|mistake|oops|sorry|correction|(?:is|was|'s) (?:wrong|incorrect)|wait,? no)\b"
    r"|\bno[,.:]",
    re.IGNORECASE,
)
_DISOWNED = re.compile(
    r"[\s$*.\\)\]]*+(?:(?:no|wait|oops|sorry|actually|but|hmm)\W++){0,3}"
    r"(?:(?:that|this|it)(?: is| was|'s) (?:wrong|incorrect)|I made a mistake)",
    re.IGNORECASE,
)
_SENTENCE_END = re.compile(r"[.!?。](?:\s|$)|\n|</answer>")


class Found(NamedTuple):
    text: str
    start: int
    end: int


def joined(text: str, answers: Iterable[Found]) -> Found | None:
    """Return the first answer, with those after it that a comma, "and" or "or" ties to it."""
    run: list[Found] = []
    for found in answers:
        if run:
            left, right = sorted((run[-1], found), key=lambda each: each.start)
            if right.start - left.end > 40 or not _JOINER.fullmatch(text, left.end, right.start):
                break
        run.append(found)
    run.sort(key=lambda each: each.start)
    listed = ", ".join(dict.fromkeys(each.text for each in run))
    return Found(listed, run[0].start, run[-1].end) if run else None


def last_boxes(text: str) -> Found | None:
    """Return the last box, or the last boxes if they list several answers."""
    spans = deque(boxes(text), maxlen=_KEPT)
    return joined(
        text,
        (
            Found(text[start:end].strip(), text.rfind("\\", 0, start), end + 1)
            for start, end in reversed(spans)
        ),
    )


def after_a_disowned_box(passage: Passage) -> Passage:
    """Return what follows, if the very next words call the last box wrong; else all of it."""
    box = last_boxes(passage.text)
    disowned = box and _DISOWNED.match(passage.text, box.end)
    return Passage(passage.text[disowned.end() :], passage.finished) if disowned else passage


def _is_settled(text: str, cue: re.Match[str], end: int) -> bool:
    """In an unfinished text: the statement is whole, unhedged, and not thought over afterwards."""
    ending = _SENTENCE_END.search(text, end, end + REACH)
    if ending is None or (ending.end() == len(text) and not text[-1].isspace()):
        return False  # The budget may have cut it off, even within its digits.
    lead = _SENTENCE_END.split(text[max(0, cue.start() - REACH) : cue.start()])[-1]
    return not _DOUBT.search(lead) and bool(cue["final"] or not _THINKS_ON.search(text, end))


def _last_statement(passage: Passage, read: Callable[[str], Found | None]) -> Found | None:
    text = passage.text
    for cue in reversed(deque(_CUE.finditer(text), maxlen=_KEPT)):
        if found := read(text[cue.end() : cue.end() + REACH]):
            end = cue.end() + found.end
            ending = _SENTENCE_END.search(text, end, end + REACH)
            asked = ending and ending.group().startswith("?")
            if not asked and (passage.finished or _is_settled(text, cue, end)):
                return Found(found.text, cue.start(), end)
    return None


def outright(
    passage: Passage, box: Found | None, read: Callable[[str], Found | None]
) -> Found | None:
    """Return `box`, unless a later statement is called final or follows a retraction.

    `read` takes the text after a cue, and returns the answer that it opens with.
    """
    text, stated = passage.text, _last_statement(passage, read)
    if box is None or stated is None or stated.start < box.end:
        return box or stated
    final = text[stated.start : stated.start + 5].lower() == "final"
    return stated if final or _RETRACTION.search(text, box.end, stated.start) else box


def retracted(text: str, found: Found) -> str | None:
    """Return what follows, if the text takes the answer back."""
    retraction = _RETRACTION.search(text, found.end)
    return text[retraction.end() :] if retraction else None
