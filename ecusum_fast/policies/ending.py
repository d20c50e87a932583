"""Making a sequence stop and answer, which several policies end with."""

from collections.abc import Sequence

from pydantic import Field

from ecusum_fast.policies.base import Action, Policy, Progress


class Ending(Policy):
    """With `fallback`, a sequence is made to answer when `fallback_tokens` of its budget remain."""

    cue: str = "\n\nThe final answer is \\boxed{"
    answer_tokens: int = Field(default=32, ge=1)
    fallback: bool = False
    fallback_tokens: int = Field(default=64, ge=1)

    def terminate(self) -> Action:
        return Action(
            "terminate", close_reasoning=True, inject=self.cue, answer_tokens=self.answer_tokens
        )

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
        return limit - min(self.fallback_tokens, limit // 2)
