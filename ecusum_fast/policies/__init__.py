"""Policies, one to a file."""

from ecusum_fast.errors import unknown
from ecusum_fast.policies.base import Action, Policy, Progress
from ecusum_fast.policies.block import Block
from ecusum_fast.policies.early_exit import EarlyExit
from ecusum_fast.policies.ecusum import ECusumPolicy
from ecusum_fast.policies.guard import Guard
from ecusum_fast.policies.marker_penalty import MarkerPenalty
from ecusum_fast.policies.no_marker import NoMarker
from ecusum_fast.policies.restart import Restart
from ecusum_fast.policies.stop import Stop
from ecusum_fast.policies.terminate import Terminate
from ecusum_fast.policies.vanilla import Vanilla

__all__ = [
    "Action",
    "Block",
    "ECusumPolicy",
    "EarlyExit",
    "Guard",
    "MarkerPenalty",
    "NoMarker",
    "Policy",
    "Progress",
    "Restart",
    "Stop",
    "Terminate",
    "Vanilla",
    "named_policy",
]

_RETRIES = ECusumPolicy, NoMarker, Block, MarkerPenalty, Restart
_KINDS = Vanilla, *_RETRIES, Terminate, EarlyExit, Stop, Guard
BUILT_IN: dict[str, Policy] = {policy.name: policy for policy in (kind() for kind in _KINDS)}


def named_policy(name: str) -> Policy:
    """A built-in policy at its defaults."""
    if name not in BUILT_IN:
        raise unknown("policy", name, BUILT_IN)
    return BUILT_IN[name]
