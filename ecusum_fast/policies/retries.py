"""The policies that backtrack and try again."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Self

from pydantic import Field, model_validator

from ecusum_fast.policies.base import Action, Bans, Progress, Rewind
from ecusum_fast.policies.ending import Ending


class NoMarker(Ending):
    """Backtrack and change min-p, a limited number of times. The others build on this one."""

    name: str = "no_marker"

    def retry(self, progress: Progress) -> Action:
        return Action("backtrack", self.backtrack, reset=True, min_p_scale=self.min_p_scale)

    def on_alarm(self, progress: Progress) -> Action | None:
        if progress.intervention_count < self.budget:
            return self.retry(progress)
        return self.terminate() if self.fallback else None

    def only_ends(self, progress: Progress) -> bool:
        return self.fallback and progress.intervention_count >= self.budget

    def cuts_left(self, progress: Progress) -> Sequence[int] | None:
        retries = min(self.budget - progress.intervention_count, progress.kept + 1)
        return [self.backtrack] * retries + [0] * self.fallback


class ECusumPolicy(NoMarker):
    """The paper's controller: backtrack, and from the second alarm on also inject a marker."""

    name: str = "ecusum"
    marker: str = "Wait, let me re-check the previous step."

    def retry(self, progress: Progress) -> Action:
        action = super().retry(progress)
        if progress.intervention_count == 0:
            return action
        return replace(action, name="backtrack+marker", inject=self.marker, paragraph=True)


class Block(NoMarker):
    """Backtrack, and for a while forbid every token that would repeat an n-gram of the window."""

    name: str = "block"
    backtrack: int = Field(default=64, ge=0)
    block_tokens: int = Field(default=128, ge=1, le=2**30)
    block_ngram: int = Field(default=4, ge=1, le=128)

    def retry(self, progress: Progress) -> Action:
        return replace(
            super().retry(progress),
            name="backtrack+block",
            block_tokens=self.block_tokens,
            block_ngram=self.block_ngram,
        )


class MarkerPenalty(NoMarker):
    """Backtrack, then lower the logits of hesitation words (Lotfi et al., arXiv 2606.00206)."""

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


class MgtbPolicy(NoMarker):
    """MGT-B's remedy: cut to the change point, and retry with a penalty and banned n-grams."""

    name: str = "mgtb"
    rewind: Rewind = "change_point"
    min_p_scale: float = Field(default=1.0, ge=0)
    retry_temperature: float = Field(default=0.6, ge=0)
    retry_repetition_penalty: float = Field(default=1.1, ge=1e-6, le=1e6)
    bans: int = Field(default=10, ge=0, le=16)
    shortest_ban: int = Field(default=6, ge=1)
    longest_ban: int = Field(default=8, ge=1, le=8)

    @model_validator(mode="after")
    def _bans_some_length(self) -> Self:
        if self.shortest_ban > self.longest_ban:
            raise ValueError("shortest_ban must not exceed longest_ban")
        return self

    def retry(self, progress: Progress) -> Action:
        return replace(
            super().retry(progress),
            name="backtrack+bans",
            temperature=self.retry_temperature,
            repetition_penalty=self.retry_repetition_penalty,
            bans=Bans(self.bans, self.shortest_ban, self.longest_ban),
        )


class Restart(NoMarker):
    """Drop everything and draw the sequence again, a limited number of times."""

    name: str = "restart"
    min_p_scale: float = Field(default=1.0, ge=0)  # so that each attempt is a vanilla sample

    def retry(self, progress: Progress) -> Action:
        return Action("restart", reset=True, min_p_scale=self.min_p_scale, restart=True)

    def cuts_left(self, progress: Progress) -> Sequence[int] | None:
        return None if progress.intervention_count < self.budget else super().cuts_left(progress)


class Guard(Restart):
    """Drop the loop and end the reasoning. A sequence that nears its budget is made to reply too.

    `budget` restarts come first. By default there are none.
    """

    name: str = "guard"
    rewind: Rewind = "change_point"
    budget: int = Field(default=0, ge=0)
    answer_tokens: int = Field(default=64, ge=1)
    fallback: bool = True

    def terminate(self) -> Action:
        return replace(super().terminate(), paragraph=True, until_boxed=True)
