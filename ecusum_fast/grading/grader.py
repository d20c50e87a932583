"""Whether an answer equals the gold one: numbers exactly, expressions through math-verify."""

import re
from fractions import Fraction
from typing import Literal

from ecusum_fast.grading.extraction import extract_answer, extract_choice, gold_answer
from ecusum_fast.grading.symbolic import symbolically_equal
from ecusum_fast.limits import ANSWER_CHARACTERS

Grader = Literal["math", "choice"]

_TO_ASCII = {ord("−"): ord("-")} | {wide: wide - 0xFEE0 for wide in range(0xFF01, 0xFF5F)}
_DECORATION = re.compile(r"\\?[$%]|[€£°]|\\[!,;: ]|\^\{?\\circ\}?|\\left\b|\\right\b")
_TEXT = re.compile(r"\\(?:text|textbf|mathrm|mathbf|mbox)\s*\{([^{}]*)\}")
_UNIT = re.compile(r"\\(?:text|mbox)\{\s*(?!.*(?:illion|thousand))[A-Za-z ]+\}(?:\^\{?\d\}?)?\.?$")
_GROUPED = re.compile(r"[-+]?\d{1,3}(?:[, \u00a0\u202f]\d{3})+(?:\.\d+)?", re.ASCII)
_PLAIN = re.compile(r"[-+]?(?:\d+/0*[1-9]\d*|(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,3})?)", re.ASCII)
# Three stacked numeric exponents, or one of seven digits: too large to evaluate.
_TOWER = re.compile(r"(?:\^[{(\s]*\d+[\s]*){3}|\^[{(\s]*\d{7}")


def _plain(answer: str) -> str:
    answer = _DECORATION.sub("", answer.replace("{,}", ",").translate(_TO_ASCII))
    return _TEXT.sub(r"\1", answer).strip().removesuffix(".").strip()


def as_number(answer: str) -> Fraction | None:
    """The value of a plain number, with any currency sign, percent sign or unit taken off."""
    text = _plain(_UNIT.sub("", answer))
    if _GROUPED.fullmatch(text):
        text = re.sub(r"[^-+.\d]", "", text)
    return Fraction(text) if _PLAIN.fullmatch(text) else None


def equivalent(answer: str | None, gold: str) -> bool:
    """Never raises and never hangs: past the limits in `limits.py` an answer is wrong."""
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
    if _TOWER.search(answer) or _TOWER.search(gold):
        return False
    return symbolically_equal(answer, gold)


def judge(text: str, gold: str, grader: Grader = "math") -> tuple[str | None, bool]:
    """The answer that `text` gives, and whether it is right."""
    if grader == "choice":
        answer = extract_choice(text)
        return answer, answer == gold
    answer = extract_answer(text)
    return answer, equivalent(answer, gold)


def grade(text: str, gold: str | float, grader: Grader = "math") -> bool:
    """Whether the final answer in `text` equals `gold`, which may be a whole reference solution."""
    return judge(text, gold_answer(str(gold)), grader)[1]
