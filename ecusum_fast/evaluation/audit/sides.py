"""A side is the reference or a candidate: each item's graded samples, wherever they came from."""

import logging
from collections.abc import Container, Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from statistics import fmean
from typing import Any, NamedTuple

import numpy as np

from ecusum_fast.control.votes import Vote
from ecusum_fast.evaluation.jobs.rates import by_item
from ecusum_fast.evaluation.jobs.voted import winners
from ecusum_fast.tasks.grading.equality import same_answer
from ecusum_fast.tasks.grading.own import is_own
from ecusum_fast.tasks.reasoning.text import split_text
from ecusum_fast.traces.graded import Graded, read_graded
from ecusum_fast.traces.repetition import consecutive_repetition
from ecusum_fast.traces.schema import SEVERE_LOOP, Outcome
from ecusum_fast.traces.storage import configs
from ecusum_fast.traces.store import TraceStore

logger = logging.getLogger(__name__)

CAUSES = "error", "loop", "truncated", "no_reply", "no_answer", "lost_answer", "wrong"
"""A wrong sample has the first of these that applies."""
_SHORTEST_LOOP = 24  # tokens or words, since the 00 of a bare "100" is no loop
CACHED_TOKENS = 32_768  # A side's memory is that of its weights and a cache of so many tokens.


class Sample(NamedTuple):
    cause: str | None  # None if it is right
    answer: str | None
    lengths: dict[str, float]  # its cost in "tokens" or "words", as far as they are known
    text: str | tuple[Path, int] | None  # or the run that holds the text, and its index there


def has_verdict(outcome: Any) -> bool:
    """A failed grading gives none. A failed sequence counts as wrong, as a broken model's do."""
    return not (outcome.grading_timed_out or outcome.grading_error)


def _is_loop(repeated_share: float, length: int) -> bool:
    return repeated_share > SEVERE_LOOP and repeated_share * length >= _SHORTEST_LOOP


def _first_cause(**applies: Any) -> str:
    return next((cause for cause in CAUSES if applies.get(cause)), "wrong")


def _of_outcome(outcome: Outcome, run: Path, lost: Container[int], reads_answers: bool) -> Sample:
    cause = _first_cause(
        error=outcome.error,
        loop=_is_loop(outcome.consecutive_repetition, outcome.kept_tokens),
        truncated=not outcome.finished,
        no_reply=outcome.no_reply,
        no_answer=outcome.answer is None and reads_answers,
        lost_answer=outcome.index in lost,
    )
    lengths = {"tokens": float(outcome.generated_tokens)}
    return Sample(None if outcome.correct else cause, outcome.answer, lengths, (run, outcome.index))


def _loops(row: Graded) -> bool:
    if row.text is None:
        return False
    _, words = np.unique(np.array(row.text.split(), object), return_inverse=True)
    return _is_loop(consecutive_repetition(words), len(words))


def _of_row(row: Graded) -> Sample:
    cause = None
    if not row.correct:
        parts = split_text(row.text or "")
        cause = _first_cause(
            loop=_loops(row),
            truncated=row.truncated,
            no_reply=parts and not parts[1].strip(),
            no_answer=row.has_answer is False,
        )
    lengths = {"tokens": row.tokens, "words": row.words}
    return Sample(cause, row.answer, {k: v for k, v in lengths.items() if v is not None}, row.text)


def _once_right(run: Path) -> set[int]:
    """Return the indices of the wrong traces in which a probe gave the right answer."""
    return {
        trace.index
        for trace in TraceStore(run).traces()
        if trace.gold and not trace.correct
        if any(same_answer(answer, trace.gold) for answer in {p.answer for p in trace.probes})
    }


@dataclass
class Side:
    """An item is left out if none of its samples has a verdict."""

    name: str
    items: dict[str, list[Sample]] = field(default_factory=dict)
    questions: dict[str, tuple[str | None, str | None]] = field(default_factory=dict)  # and golds
    rows: dict[str, dict[str, Any]] = field(default_factory=dict)  # of a file
    runs: list[Path] = field(default_factory=list)
    memory_bytes: int | None = None
    tokens_per_second: float | None = None
    ungraded: int = 0  # samples

    def add_run(self, run: Path, outcomes: Sequence[Outcome]) -> None:
        """Add some outcomes of a run, which may be unfinished. A vote counts as one sample."""
        config, runtime = configs.read_config(run), configs.first_runtime(run)
        lost = _once_right(run) if config["exit"]["name"] != "none" else ()
        reads_answers = not is_own(config["data"]["grader"])
        for samples in by_item(winners(outcomes) if Vote.parse(config["vote"]).is_on else outcomes):
            item, graded = samples[0].item_id, list(filter(has_verdict, samples))
            self.ungraded += len(samples) - len(graded)
            if graded:
                found = [_of_outcome(each, run, lost, reads_answers) for each in graded]
                self.items[item] = self.items.get(item, []) + found
                self.questions[item] = samples[0].prompt, samples[0].gold
        self.runs.append(run)
        if runtime.get("weight_bytes"):
            self.memory_bytes = runtime["weight_bytes"] + CACHED_TOKENS * runtime["kv_token_bytes"]
        seconds, _, counts = TraceStore(run).spent()
        if seconds and (drawn := counts["tokens"]):
            self.tokens_per_second = drawn / seconds

    def add_file(self, path: Path) -> None:
        for item, rows in read_graded(path, needs="correct").items():
            self.items[item] = self.items.get(item, []) + list(map(_of_row, rows))
            self.rows[item] = {
                key: value for key, value in rows[0].row.items() if value is not None
            }

    def accuracy(self, item: str) -> float:
        return self.share(item, None)

    def share(self, item: str, cause: str | None) -> float:
        """Return the share of the item's samples that have that cause."""
        return fmean(sample.cause == cause for sample in self.items[item])

    def mean_length(self, items: Iterable[str], unit: str) -> float | None:
        """Return the mean over those items of a sample's length, if every sample tells it."""
        samples = [self.items[item] for item in items]
        if not samples or not all(unit in sample.lengths for each in samples for sample in each):
            return None
        return fmean(fmean(sample.lengths[unit] for sample in each) for each in samples)
