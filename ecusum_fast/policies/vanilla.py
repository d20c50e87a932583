"""Plain sampling. Alarms are recorded and nothing else."""

from collections.abc import Sequence

from ecusum_fast.policies.base import Policy, Progress


class Vanilla(Policy):
    name: str = "vanilla"

    def cuts_left(self, progress: Progress) -> Sequence[int] | None:
        return ()
