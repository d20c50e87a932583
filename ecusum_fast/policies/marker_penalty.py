"""Backtrack, then lower the logits of hesitation words (after Lotfi et al., arXiv 2606.00206)."""

from dataclasses import replace

from pydantic import Field

from ecusum_fast.policies.base import Action, Progress
from ecusum_fast.policies.no_marker import NoMarker


class MarkerPenalty(NoMarker):
    name: str = "marker_penalty"
    penalty: float = Field(default=2.0, ge=0, le=1e4)
    words: tuple[str, ...] = ("wait", "but", "alternatively", "hmm", "maybe")
    from_start: bool = False

    @property
    def penalised_words(self) -> tuple[str, ...]:
        return self.words

    @property
    def initial_penalty(self) -> float:
        return self.penalty if self.from_start else 0.0

    def retry(self, progress: Progress) -> Action:
        return replace(super().retry(progress), name="backtrack+penalty", penalty=self.penalty)
