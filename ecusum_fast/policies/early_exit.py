"""A baseline that ignores the alarm, and terminates when recent entropy outgrows its mean."""

from pydantic import Field

from ecusum_fast.policies.base import Action, Progress
from ecusum_fast.policies.ending import Ending


class EarlyExit(Ending):
    name: str = "early_exit"
    window: int = Field(default=512, ge=1)
    ratio: float = Field(default=2.0, gt=0)

    def on_token(self, progress: Progress) -> Action | None:
        if progress.mean_entropy(self.window) > self.ratio * progress.mean_entropy():
            return self.terminate()
        return super().on_token(progress)
