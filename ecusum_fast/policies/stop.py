"""End the sequence at its first alarm, without an answer."""

from collections.abc import Sequence

from ecusum_fast.policies.base import Action, Policy, Progress


class Stop(Policy):
    name: str = "stop"

    def on_alarm(self, progress: Progress) -> Action | None:
        return Action("stop", stop=True)

    def cuts_left(self, progress: Progress) -> Sequence[int] | None:
        return () if self.rewind == "fixed" else None
