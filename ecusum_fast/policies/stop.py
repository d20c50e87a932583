"""End the sequence at its first alarm, without an answer."""

from ecusum_fast.policies.base import Action, Policy, Progress


class Stop(Policy):
    name: str = "stop"

    def on_alarm(self, progress: Progress) -> Action | None:
        return Action("stop", stop=True)
