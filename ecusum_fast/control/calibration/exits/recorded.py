"""A trace that was probed and never exited: it holds every outcome of the ending `answer`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

from ecusum_fast.monitor.quality import Labelled
from ecusum_fast.policies.exits.probe import Probe
from ecusum_fast.tasks.grading.final import Final, read_own
from ecusum_fast.tasks.grading.grader import Extraction, Grader, graded_text, judge
from ecusum_fast.tasks.grading.own import is_own
from ecusum_fast.traces.importing import Imported
from ecusum_fast.traces.trace import CUT_SHORT, Trace

_ENDING_TOKENS = 3  # the word that showed the place, a line break and the closing tag
_BOX_TOKENS = 12  # a cue and a short box, where no probe tells


class Ending(NamedTuple):
    """How one trace comes out under a rule."""

    position: int | None  # where it exits
    tokens: int  # the cost
    probe_tokens: int
    changed: bool
    correct: bool | None


def _grading(gold: str | None, grader: Grader, extraction: Extraction) -> Callable[[Probe], bool]:
    @cache
    def right(answer: str | None) -> bool:
        box = f"\\boxed{{{answer}}}"
        return answer is not None and gold is not None and judge(box, gold, grader, extraction)[1]

    return lambda probe: right(probe.answer)


def _guesses(probes: Sequence[Probe]) -> list[str]:
    return [probe.answer for probe in probes if probe.answer]


@dataclass(frozen=True)
class Recorded:
    item_id: str
    tokens: int  # its cost without the probes
    reasoning_end: int
    probes: Sequence[Probe]
    final: Final
    correct: bool | None  # None if its probes cannot be graded
    is_right: Callable[[Probe], bool]
    scored: Labelled | None = None  # for an alarm beside the probes

    @classmethod
    def of_trace(
        cls, trace: Trace, grader: Grader = "math", extraction: Extraction = "careful"
    ) -> "Recorded":
        text = graded_text(trace.text, trace.reasoning, trace.reply, "careful")
        final = read_own(text, trace.finish_reason in CUT_SHORT, _guesses(trace.probes))
        end = trace.reasoning_spans[-1][1] if trace.reasoning_spans else len(trace.token_ids)
        tokens = trace.generated_tokens - trace.probe_tokens
        is_right = _grading(trace.gold, grader, extraction)
        correct = None if is_own(grader) else trace.correct  # No stored run may import its grader.
        return cls(trace.item_id, tokens, end, trace.probes, final, correct, is_right)

    @classmethod
    def of_row(cls, row: Imported) -> "Recorded":
        """A probe's own grade goes before one made from the gold answer."""
        probes, grades = row.probes or [], row.grades
        by_gold = _grading(row.gold, "math", "careful")
        final = Final.of(row.answer)
        if row.text is not None:
            final = read_own(row.text, row.truncated, _guesses(probes))
        graded = row.gold is not None or all(probe.position in grades for probe in probes)

        def is_right(probe: Probe) -> bool:
            return grades[probe.position] if probe.position in grades else by_gold(probe)

        sizes = len(row.token_ids), len(row.token_ids) - row.reply_tokens
        return cls(row.item_id, *sizes, probes, final, row.correct if graded else None, is_right)

    def thinned(self, gap: int) -> "Recorded":
        """Keep the probes that a run at that gap takes, if one stands at every possible place."""
        kept: list[Probe] = []
        for probe in self.probes:
            if probe.position - (kept[-1].position if kept else 0) >= gap:
                kept.append(probe)
        return replace(self, probes=kept)

    def whole(self, probed: bool = True) -> Ending:
        spent = sum(probe.cost for probe in self.probes) * probed
        return Ending(None, self.tokens + spent, spent, False, self.correct)

    def stopped_at(self, position: int, paid: Sequence[Probe], write_up: bool = False) -> Ending:
        """It gives the answer of the last probe up to there, and pays for those of `paid` too.

        A write-up is taken to be as long as the trace's own reply.
        """
        last = next((p for p in reversed(self.probes) if p.position <= position), None)
        spent = sum(probe.cost for probe in paid if probe.position <= position)
        box = last.cost if last else _BOX_TOKENS
        reply = self.tokens - self.reasoning_end if write_up else 0
        correct = None if self.correct is None else bool(last and self.is_right(last))
        changed = self.final.is_changed_by(last.answer if last else None)
        tokens = position + spent + _ENDING_TOKENS + max(box, reply)
        return Ending(position, tokens, spent, changed, correct)
