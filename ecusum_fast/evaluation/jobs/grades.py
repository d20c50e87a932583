"""Grade a trace from its columns."""

from typing import Any

from ecusum_fast.tasks.grading.grader import Extraction, Grader, graded_text, judge
from ecusum_fast.traces.trace import CUT_SHORT


def grade_columns(
    grader: Grader,
    extraction: Extraction,
    *,
    text: str,
    reasoning: str | None,
    reply: str | None,
    gold: str,
    finish_reason: str,
    error: str | None,
    **_other_columns: Any,
) -> dict[str, Any]:
    """Return the columns that grading sets."""
    read = graded_text(text, reasoning, reply, extraction)
    verdict = judge(read, gold, grader, extraction, finish_reason in CUT_SHORT)
    return verdict._asdict() | {"correct": verdict.correct and error is None}
