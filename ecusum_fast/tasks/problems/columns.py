"""Find a column by one of its usual names, in any letter case, or by the name that was set."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

from ecusum_fast.errors import UsageError


def normal(name: object) -> str:
    """ " Final Answer" and "final_answer" are one name."""
    return re.sub(r"[\W_]+", "", str(name)).casefold() or str(name).strip()


@dataclass(frozen=True)
class Role:
    """A later tier of names counts only if no column has a name from an earlier one."""

    name: str
    tiers: tuple[str, ...]
    chosen: str | None = None

    def candidates(self, columns: Iterable[str]) -> list[str]:
        columns = list(columns)
        if self.chosen in columns:
            return [self.chosen]
        for tier in [[self.chosen]] if self.chosen else map(str.split, self.tiers):
            names = set(map(normal, tier))
            if found := [column for column in columns if normal(column) in names]:
                return found
        return []

    def find(self, columns: list[str], source: str) -> str | None:
        found = self.candidates(columns)
        if len(found) > 1:
            raise UsageError(
                f"{source}: each of the columns {', '.join(map(repr, found))} could be the "
                f"{self.name}. Choose one with data.{self.name}_column."
            )
        if self.chosen and not found:
            raise self.missing(columns, source)
        return found[0] if found else None

    def require(self, columns: list[str], source: str) -> str:
        if (column := self.find(columns, source)) is None:
            raise self.missing(columns, source)
        return column

    def missing(self, columns: list[str], source: str) -> UsageError:
        wanted = f"column '{self.chosen}'" if self.chosen else f"{self.name} column"
        found = ", ".join(repr(column[:40]) for column in columns[:30]) or "none"
        return UsageError(
            f"{source} has no {wanted}. Columns found: {found}. "
            f"Name the right one with data.{self.name}_column."
        )


QUESTION = Role(
    "question",
    (
        "question questions problem prompt prompts query input",
        "text q",
        "messages conversation",
        "instruction",
    ),
)
NESTED_ANSWER = "reward_model.ground_truth"
ANSWER = Role(
    "answer",
    (
        "answer answers gold gold_answer final_answer correct_answer ground_truth target expected",
        f"expected_answer reference_answer gt_answer answer_key answer_number {NESTED_ANSWER}",
        "solution label output result a",
        "answer_index answer_idx",
    ),
)
CONTEXT = Role(
    "context",
    (
        "instruction instructions body passage context story paragraph article document narrative "
        "scenario background premise",
    ),
)
CHOICES = Role("choices", ("choices options",))
ID = Role("id", ("id item_id unique_id uid problem_id question_id",))
