"""Whether a response is right, under the careful rules or under the paper's."""

import re
from collections.abc import Callable
from fractions import Fraction
from functools import partial
from typing import Literal, NamedTuple, get_args

from ecusum_fast.errors import unknown
from ecusum_fast.tasks.grading.equality import compare_answers, is_words
from ecusum_fast.tasks.grading.extraction import extract_answer, extract_choice, gold_answer
from ecusum_fast.tasks.grading.letters import gold_letter, read_letter
from ecusum_fast.tasks.grading.notation import normalise
from ecusum_fast.tasks.grading.passages import read_final
from ecusum_fast.tasks.grading.symbolic import GradingTimeoutError, symbolically_equal, too_large
from ecusum_fast.tasks.grading.values import read_value
from ecusum_fast.tasks.reading.limits import ANSWER_CHARACTERS
from ecusum_fast.tasks.reasoning.text import tagged

Grader = Literal["math", "choice"]
Extraction = Literal["careful", "paper"]

_TO_ASCII = {ord("−"): ord("-")} | {wide: wide - 0xFEE0 for wide in range(0xFF01, 0xFF5F)}
_DECORATION = re.compile(r"\\?[$%]|[€£°]|\\[!,;: ]|\^\{?\\circ\}?|\\left\b|\\right\b")
_TEXT = re.compile(r"\\(?:text|textbf|mathrm|mathbf|mbox)\s*\{([^{}]*)\}")
_UNIT = re.compile(r"\\(?:text|mbox)\{\s*(?!.*(?:illion|thousand))[A-Za-z ]+\}(?:\^\{?\d\}?)?\.?$")
_GROUPED = re.compile(r"[-+]?\d{1,3}(?:[, \u00a0\u202f]\d{3})+(?:\.\d+)?", re.ASCII)
_PLAIN = re.compile(r"[-+]?(?:\d+/0*[1-9]\d*|(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,3})?)", re.ASCII)


def _plain(answer: str) -> str:
    answer = _DECORATION.sub("", answer.replace("{,}", ",").translate(_TO_ASCII))
    return _TEXT.sub(r"\1", answer).strip().removesuffix(".").strip()


def as_number(answer: str) -> Fraction | None:
    """Return a plain number's value, without any currency sign, percent sign or unit."""
    text = _plain(_UNIT.sub("", answer))
    if _GROUPED.fullmatch(text):
        text = re.sub(r"[^-+.\d]", "", text)
    return Fraction(text) if _PLAIN.fullmatch(text) else None


def equivalent(answer: str | None, gold: str) -> bool:
    """Compare as the paper does: numbers exactly, and the rest by math-verify at its defaults."""
    if answer is None:
        return False
    if max(len(answer), len(gold)) > ANSWER_CHARACTERS:
        return answer == gold
    left, right = as_number(answer), as_number(gold)
    if left is not None and right is not None:
        return left == right
    words = [" ".join(_plain(text).split()) for text in (answer, gold)]
    if words[0] == words[1]:
        return bool(words[0]) or answer == gold
    if all(re.fullmatch(r"[^\W\d_]{2,}(?: [^\W\d_]+)*", text) for text in words):
        return words[0].casefold() == words[1].casefold()  # As a product, "dog" would equal "god".
    if too_large(answer) or too_large(gold):
        return False
    return symbolically_equal(answer, gold)


class Verdict(NamedTuple):
    """The fields have the names of a trace's."""

    answer: str | None
    correct: bool
    grading_timed_out: bool = False


def read_answer(
    text: str, gold: str, grader: Grader, extraction: Extraction, truncated: bool
) -> tuple[str | None, Callable[[str | None, str], bool]]:
    """Return the answer that the text gives, and the comparison that suits the gold."""
    letter = gold_letter(gold)

    def same_letter(answer: str | None, gold: str) -> bool:
        return answer == (letter or gold)

    if extraction == "paper":
        chooses = grader == "choice"
        return (
            (extract_choice(text), same_letter) if chooses else (extract_answer(text), equivalent)
        )
    # Among expressions, `(C)` is a choice too. A bare `e` or `i` is not.
    plain = normalise(gold[:ANSWER_CHARACTERS])
    if grader == "choice" or (letter and len(plain) == 1 and (plain == letter or "(" in gold)):
        return read_final(text, truncated, read_letter), same_letter
    read = partial(read_value, word=plain if is_words(plain) else None)
    return read_final(text, truncated, read), compare_answers


def judge(
    text: str,
    gold: str,
    grader: Grader = "math",
    extraction: Extraction = "careful",
    truncated: bool = False,
) -> Verdict:
    """Return the answer that `text` gives, and whether it is right."""
    answer, compare = read_answer(text, gold, grader, extraction, truncated)
    try:
        return Verdict(answer, compare(answer, gold))
    except GradingTimeoutError:
        return Verdict(answer, False, grading_timed_out=True)


def graded_text(text: str, reasoning: str | None, reply: str | None, extraction: Extraction) -> str:
    """Return what `judge` reads of a trace, whose `text` may lack tags. The paper reads all."""
    return text if reply is None or extraction == "paper" else tagged(reasoning or "", reply)


def grade(
    text: str,
    gold: str | float,
    grader: Grader = "math",
    extraction: Extraction = "careful",
    truncated: bool = False,
) -> bool:
    """Tell whether the final answer in `text` equals `gold`, which may be a whole solution.

    `truncated` says that the token budget cut the text off, so its last number is no answer.
    """
    for name, value, kind in ("grader", grader, Grader), ("extraction", extraction, Extraction):
        if value not in get_args(kind):
            raise unknown(name, value, get_args(kind))
    return judge(text, gold_answer(str(gold)), grader, extraction, truncated).correct
