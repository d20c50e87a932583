"""Grade a trace from its columns."""

import logging
from collections.abc import Iterable
from typing import Any, cast

from ecusum_fast.tasks.grading.final import read_own
from ecusum_fast.tasks.grading.grader import Extraction, Grader, graded_text, judge, read_answer
from ecusum_fast.tasks.grading.own import OwnGrader, is_own
from ecusum_fast.tasks.problems.items import Item
from ecusum_fast.traces.trace import CUT_SHORT

logger = logging.getLogger(__name__)


class Grading:
    """Its methods take a trace's columns as keywords. `items` give an own grader its rows."""

    def __init__(self, grader: str, extraction: Extraction, items: Iterable[Item] = ()) -> None:
        self._grader, self._extraction = cast(Grader, grader), extraction
        self._own = OwnGrader(grader) if is_own(grader) else None
        self._rows = {item.id: item.row for item in items}

    def answer(self, *, gold: str | None, finish_reason: str, **columns: Any) -> str | None:
        """Return the answer that the trace gives. A gold answer only says what kind to look for."""
        text, is_cut = self._text(**columns), finish_reason in CUT_SHORT
        if self._own or gold is None:
            return read_own(text, is_cut, ()).answer
        return read_answer(text, gold, self._grader, self._extraction, is_cut)[0]

    def __call__(self, *, item_id: str, error: str | None, **columns: Any) -> dict[str, Any]:
        """Return the columns that grading sets."""
        if not self._own:
            is_cut = columns["finish_reason"] in CUT_SHORT
            found = judge(
                self._text(**columns), columns["gold"], self._grader, self._extraction, is_cut
            )
            correct = found.correct and error is None
            return found._asdict() | {"correct": correct, "grading_error": None}
        reply = columns["text"] if columns["reply"] is None else columns["reply"]
        correct, problem = (False, None) if error else self._own(reply, self._rows[item_id])
        if problem:
            logger.warning("item %s has no grade: %s", item_id, problem)
        verdict = {"correct": correct, "grading_timed_out": False, "grading_error": problem}
        return verdict | {"answer": self.answer(**columns)}

    def _text(self, *, text: str, reasoning: str | None, reply: str | None, **_: Any) -> str:
        return graded_text(text, reasoning, reply, self._extraction)
