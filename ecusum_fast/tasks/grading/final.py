"""A text's own final answer, read with no gold answer to say what kind it is."""

from collections.abc import Sequence
from functools import lru_cache, partial
from typing import NamedTuple

from ecusum_fast.tasks.grading.equality import is_words, same_answer
from ecusum_fast.tasks.grading.extraction import last_box
from ecusum_fast.tasks.grading.letters import gold_letter, read_letter
from ecusum_fast.tasks.grading.notation import normalise
from ecusum_fast.tasks.grading.passages import read_final
from ecusum_fast.tasks.grading.values import read_value
from ecusum_fast.tasks.reading.limits import ANSWER_CHARACTERS

are_alike = lru_cache(65_536)(same_answer)


def _choice(answer: str) -> str | None:
    """A bare `e` or `i` is none."""
    letter = gold_letter(answer[:ANSWER_CHARACTERS])
    return letter if letter and (letter in answer or "(" in answer) else None


class Final(NamedTuple):
    answer: str | None
    is_choice: bool = False

    def is_changed_by(self, answer: str | None) -> bool:
        """Where there was no answer, there is none to change."""
        if self.answer is None or answer is None:
            return self.answer is not None
        if self.is_choice:
            return gold_letter(answer[:ANSWER_CHARACTERS]) != self.answer
        return not are_alike(answer, self.answer)

    @classmethod
    def of(cls, answer: str | None) -> "Final":
        letter = answer and _choice(answer)
        return cls(letter or answer, bool(letter))


def read_own(text: str, truncated: bool, guesses: Sequence[str]) -> Final:
    """`guesses` are answers given on the way, which hint at what a text without a box means."""
    if any(map(_choice, guesses)) and last_box(text) is None:
        letter = read_final(text, truncated, read_letter)
        if letter is not None:
            return Final.of(letter)
    guess = normalise(guesses[-1][:ANSWER_CHARACTERS]) if guesses else ""
    read = partial(read_value, word=guess if is_words(guess) else None)
    return Final.of(read_final(text, truncated, read))
