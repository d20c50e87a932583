"""On an alarm, close the reasoning, ask for the boxed answer and allow a few more tokens."""

from ecusum_fast.policies.base import Action, Progress
from ecusum_fast.policies.ending import Ending


class Terminate(Ending):
    name: str = "terminate"

    def on_alarm(self, progress: Progress) -> Action | None:
        return self.terminate()
