"""The built-in policies, and what a policy of your own is made of."""

from ecusum_fast.errors import unknown
from ecusum_fast.policies.base import Action, Policy, Progress, Rescue, Stop, Vanilla
from ecusum_fast.policies.ending import EarlyExit, Terminate
from ecusum_fast.policies.retries import (
    Block,
    ECusumPolicy,
    Guard,
    MarkerPenalty,
    MgtbPolicy,
    NoMarker,
    Restart,
)

_RETRIES = (
    ECusumPolicy,
    NoMarker,
    Block,
    MarkerPenalty,
    MgtbPolicy,
    Restart,
)
_KINDS = Vanilla, *_RETRIES, Terminate, EarlyExit, Stop, Guard, Rescue
BUILT_IN: dict[str, Policy] = {policy.name: policy for policy in (kind() for kind in _KINDS)}


def named_policy(name: str) -> Policy:
    """Return a built-in policy at its defaults."""
    if name not in BUILT_IN:
        raise unknown("policy", name, BUILT_IN)
    return BUILT_IN[name]
