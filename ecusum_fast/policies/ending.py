"""Making a sequence stop thinking and answer, which several policies end with."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Self

from pydantic import Field

from ecusum_fast.policies.base import Action, Policy, Progress

CUE = "\n\nThe final answer is \\boxed{"


class Ending(Policy):
    """With `fallback`, it also ends a sequence near its budget, or at an EOS in reasoning."""

    cue: str = CUE
    answer_tokens: int = Field(default=32, ge=1)
    fallback: bool = False
    fallback_tokens: int = Field(default=64, ge=1)  # of the budget, kept for the ending
    reply_tokens: int = Field(default=1024, ge=1)  # kept for a write-up, up to a quarter of it
    loop_tokens: int = Field(default=512, ge=1)  # how long a reply may say nothing new

    def for_prompt(self, asks_for_box: bool) -> Self:
        if self.ending != "auto":
            return self
        wants_box = asks_for_box or self.cue != CUE
        return self.model_copy(update={"ending": "answer" if wants_box else "write_up"})

    def terminate(self) -> Action:
        action = Action(
            "write_up", close_reasoning=True, ending="write_up", loop_tokens=self.loop_tokens
        )
        if self.ending == "write_up":
            return action
        return replace(
            action,
            name="terminate",
            ending="answer",
            inject=self.cue,
            answer_tokens=self.answer_tokens,
        )

    def on_no_reply(self, progress: Progress) -> Action | None:
        return self.terminate() if self.fallback else None

    def only_ends(self, progress: Progress) -> bool:
        """Tell whether the ending is the one action that may still come."""
        return True

    @property
    def watches_tokens(self) -> bool:
        return self.fallback or type(self).on_token is not Ending.on_token

    def watches_from(self, limit: int) -> int:
        own = type(self).on_token is Ending.on_token and self.fallback
        return self._nearly_out(limit) if own else super().watches_from(limit)

    def on_token(self, progress: Progress) -> Action | None:
        nearly_out = progress.kept >= self._nearly_out(progress.limit)
        return self.terminate() if self.fallback and nearly_out else None

    def cuts_left(self, progress: Progress) -> Sequence[int] | None:
        return [0]

    def _nearly_out(self, limit: int) -> int:
        for_reply = min(self.reply_tokens, limit // 4) if self.ending == "write_up" else 0
        return limit - max(min(self.fallback_tokens, limit // 2), for_reply)


class Terminate(Ending):
    """On an alarm, close the reasoning, ask for the boxed answer and allow a few more tokens."""

    name: str = "terminate"

    def on_alarm(self, progress: Progress) -> Action | None:
        return self.terminate()


class EarlyExit(Ending):
    """A baseline that ignores the alarm, and terminates when recent entropy outgrows its mean."""

    name: str = "early_exit"
    window: int = Field(default=512, ge=1)
    ratio: float = Field(default=2.0, gt=0)

    def on_token(self, progress: Progress) -> Action | None:
        if progress.mean_entropy(self.window) > self.ratio * progress.mean_entropy():
            return self.terminate()
        return super().on_token(progress)
