"""Backtrack and change min-p, a limited number of times. The other retries build on this one."""

from collections.abc import Sequence

from ecusum_fast.policies.base import Action, Progress
from ecusum_fast.policies.ending import Ending


class NoMarker(Ending):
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
