"""The paper's controller: backtrack, and from the second alarm on also inject a marker."""

from dataclasses import replace

from ecusum_fast.policies.base import Action, Progress
from ecusum_fast.policies.no_marker import NoMarker


class ECusumPolicy(NoMarker):
    name: str = "ecusum"
    marker: str = "Wait, let me re-check the previous step."

    def retry(self, progress: Progress) -> Action:
        action = super().retry(progress)
        if progress.intervention_count == 0:
            return action
        return replace(action, name="backtrack+marker", inject=self.marker, paragraph=True)
