"""What a calibration promises of one run: its bounds, and the items that they hold for."""

import hashlib
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

SAMPLE_TEXT = (
    "Wait, let me re-check the previous step.\n\nSo the answer is 1234.5, because the sum of "
    "these numbers must be \\boxed{\\frac{x^2}{7}}.\n    def total(items): return 答案是 é 😀"
)


def fingerprint(text: str) -> str:
    """Return a short digest, by which a file can know a text without holding it."""
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:12]


def tokenizer_fingerprint(encode: Callable[[str], list[int]]) -> str:
    """Tokenizers that give a sample text the same ids count as one."""
    return fingerprint(str(encode(SAMPLE_TEXT)))


@dataclass(frozen=True)
class Promise:
    """`differences` say how a run is unlike the traces of the fit. With any, no bound holds."""

    source: str
    bounds: dict[str, float]  # `false_alarm_rate` and `answers_changed`, where they were fitted
    differences: list[str]
    fitted_prompts: frozenset[str] | None  # their fingerprints, if the file lists them

    def for_items(self, questions: Collection[str]) -> dict[str, Any]:
        """Return the `calibration` section of the summary of a run on these questions."""
        fitted = self.fitted_prompts
        overlap = None if fitted is None else sum(fingerprint(q) in fitted for q in questions)
        others = len(questions) - (overlap or 0)
        holds = bool(self.bounds and others and not self.differences)
        return {
            "source": self.source,
            "differences": self.differences,
            "overlap": overlap,
            "bounds": self.bounds if holds else None,
            "bounded_items": others if holds else 0,
        }
