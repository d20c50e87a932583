"""Drop everything and draw the sequence again, a limited number of times."""

from collections.abc import Sequence

from pydantic import Field

from ecusum_fast.policies.base import Action, Progress
from ecusum_fast.policies.no_marker import NoMarker


class Restart(NoMarker):
    name: str = "restart"
    min_p_scale: float = Field(default=1.0, ge=0)  # so that each attempt is a vanilla sample

    def retry(self, progress: Progress) -> Action:
        return Action("restart", reset=True, min_p_scale=self.min_p_scale, restart=True)

    def cuts_left(self, progress: Progress) -> Sequence[int] | None:
        return None if progress.intervention_count < self.budget else super().cuts_left(progress)
