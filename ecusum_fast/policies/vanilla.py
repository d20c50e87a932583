"""Plain sampling. Alarms are recorded and nothing else."""

from ecusum_fast.policies.base import Policy


class Vanilla(Policy):
    name: str = "vanilla"
