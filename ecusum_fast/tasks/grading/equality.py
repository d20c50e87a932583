"""The careful comparison of two answers: structure and plain numbers here, the rest in SymPy."""

import re
from fractions import Fraction

from ecusum_fast.tasks.grading import notation
from ecusum_fast.tasks.grading.notation import exact_value, split, unwrap
from ecusum_fast.tasks.grading.symbolic import GradingTimeoutError, symbolically_equal, too_large
from ecusum_fast.tasks.grading.units import Quantity, split_unit
from ecusum_fast.tasks.reading.limits import ANSWER_CHARACTERS

_MOST_MEMBERS = 32
_RELATION = re.compile(r"[=<>]|\\(?:le|ge|ne|neq|lt|gt|in)\b")
_NAME = re.compile(r"\(?(?:\\?[a-zA-Z]+(?:_\w+|_\{[^{}]*\})?(?:\([a-z, ]+\))?,? ?)++\)?")
_BASE = re.compile(r"[({]?([0-9A-Fa-f.]+)[)}]? ?(?:_ ?\{? ?(\d+) ?\}?)?", re.ASCII)
_WORDS = re.compile(r"(?=.*[^\W\d_]{3})[^\W\d_]+(?:[ '-][^\W\d_]+)*|[Nn][Oo]")


def is_words(text: str) -> bool:
    """Tell whether an answer is words. As a product of variables, "dog" would equal "god"."""
    return bool(_WORDS.fullmatch(text))


def _drop_names(answer: str, gold: str) -> tuple[str, str]:
    """`x = 5` answers `5`, and so does `m + n = 5`. `5` answers `x = 5`, but not `x + y = 5`."""
    left, right = (split(text, r"=|\\in\b") for text in (answer, gold))
    if len(right) == 2 and _NAME.fullmatch(right[0]):
        if len(left) == 1 or (left[0] == right[0] and right[0] not in left[-1]):
            return unwrap(left[-1]), unwrap(right[1])
    elif not _RELATION.search(gold):
        return unwrap(left[-1]), gold
    return answer, gold


def _same_in_a_base(answer: str, gold: str) -> bool | None:
    """Compare numbers in a base, which one may leave out. Return None if neither has one."""
    left, right = _BASE.fullmatch(answer), _BASE.fullmatch(gold)
    based = [match for match in (left, right) if match and match[2] and re.search(r"\d", match[1])]
    if not based:
        return None
    if not (left and right) or len({int(match[2]) for match in based}) > 1:
        return False
    return left[1].lstrip("0").lower() == right[1].lstrip("0").lower()


def _readings(quantity: Quantity, other: Quantity) -> list[tuple[str, Fraction]]:
    """List values with factors. `28%` stands for 28 or 0.28, unless the other has a `%` too."""
    value, scale = unwrap(quantity.value.removesuffix("%")), Fraction(quantity.scale)
    either = quantity.value.endswith("%") and not other.value.endswith("%")
    return [(value, scale), (value, scale / 100)] if either else [(value, scale)]


def _same_expression(answer: str, gold: str, factor: Fraction) -> bool:
    """Tell whether `answer` times `factor` is `gold`."""
    left, right = exact_value(answer), exact_value(gold)
    if left is not None and right is not None:
        return left * factor == right
    if factor != 1:
        answer = rf"({answer}) \cdot \frac{{{factor.numerator}}}{{{factor.denominator}}}"
    elif answer == gold or all(re.fullmatch(r"\d+:\d\d", text) for text in (answer, gold)):
        return answer.lstrip("0") == gold.lstrip("0")  # Times of day, which are no ratios.
    if too_large(answer) or too_large(gold):
        return False
    answer, gold = map(notation.for_sympy, notation.with_cases_apart(answer, gold))
    return symbolically_equal(answer, gold, exact=True)


def _same_value(answer: str, gold: str) -> bool:
    if is_words(answer) and is_words(gold):
        left, right = (re.sub(r"^(?:an?|the) ", "", text.casefold()) for text in (answer, gold))
        return left == right
    if (verdict := _same_in_a_base(answer, gold)) is not None:
        return verdict
    if re.fullmatch(r"[^\W\d]+", answer) and answer.lower() == gold.lower():
        return True
    ours, theirs = split_unit(answer), split_unit(gold)
    if ours.contradicts(theirs):
        return False
    return answer.replace(" ", "") == gold.replace(" ", "") or any(
        _same_expression(left, right, factor / divisor)
        for left, factor in _readings(ours, theirs)
        for right, divisor in _readings(theirs, ours)
    )


def _coordinates(text: str) -> list[str]:
    """Return the coordinates of a tuple or an interval, and none of anything else."""
    parts = split(text[1:-1], ",") if text[:1] in "([" and notation.enclosed(text) else []
    return list(map(unwrap, parts)) if len(parts) > 1 else []


def _in_order(ours: list[str], theirs: list[str]) -> bool:
    return len(ours) == len(theirs) and all(map(_same, ours, theirs))


def _in_any_order(ours: list[str], theirs: list[str]) -> bool:
    ours, theirs = list(dict.fromkeys(ours)), list(dict.fromkeys(theirs))
    if set(ours) == set(theirs) or max(len(ours), len(theirs)) > _MOST_MEMBERS:
        return set(ours) == set(theirs)
    return all(any(_same(one, other) for other in theirs) for one in ours) and all(
        any(_same(one, other) for one in ours) for other in theirs
    )


def _as_the_gold_is_written(answer: str, gold: str) -> str:
    """Respell an answer whose meaning depends on the kind of the gold."""
    if re.fullmatch(r"-?\d+,\d\d?", answer) and re.fullmatch(r"-?\d+\.\d+", gold):
        return answer.replace(",", ".")
    if re.fullmatch(r"[A-J](?:[, ]+[A-J])+", answer) and re.fullmatch("A?B?C?D?E?F?G?H?", gold):
        return "".join(sorted(re.findall("[A-J]", answer)))  # Several choices are right.
    phrases = [re.sub(r"\\text\{([^{}]*)\}", r"\1", t).casefold().split() for t in (answer, gold)]
    is_phrase = sum(word.isalpha() and len(word) > 2 for word in phrases[1]) > 1
    return gold if is_phrase and phrases[0] == phrases[1] else answer


def _same(answer: str, gold: str) -> bool:
    if answer == gold or not (answer and gold):
        return bool(answer and gold)
    ours, theirs = list(notation.members(answer)), list(notation.members(gold))
    point = _coordinates(gold) if gold[0] + gold[-1] == "()" else []
    if point and len(ours) > 1 and not _coordinates(ours[0]):
        return _in_order(ours, point)  # `x = 1, y = 2` for `(1, 2)`
    if ours != [answer] or theirs != [gold]:
        return bool(ours) and _in_any_order(ours, theirs)
    if (bare := _drop_names(answer, gold)) != (answer, gold):
        return _same(*bare)
    ours, theirs = _coordinates(answer), _coordinates(gold)
    if ours and theirs:
        return (answer[0], answer[-1]) == (gold[0], gold[-1]) and _in_order(ours, theirs)
    return _same_value(answer, gold)


def compare_answers(answer: str | None, gold: str) -> bool:
    """Tell whether they are equal, or raise `GradingTimeoutError`. It never hangs."""
    if answer is None or answer == gold:
        return answer == gold
    if max(len(answer), len(gold)) > ANSWER_CHARACTERS:
        return False
    try:
        answer, gold = notation.normalise(answer), notation.normalise(gold)
        return _same(_as_the_gold_is_written(answer, gold), gold)
    except RecursionError:
        return False


def same_answer(answer: str | None, gold: str) -> bool:
    """Tell whether they are known to be equal. It never raises."""
    try:
        return compare_answers(answer, gold)
    except GradingTimeoutError:
        return False
