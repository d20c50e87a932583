"""`control=`: one name for a policy, its detector and the way that it is calibrated."""

from dataclasses import dataclass

from ecusum_fast.errors import unknown
from ecusum_fast.monitor.detectors import Detector, ECusum, Redundancy
from ecusum_fast.policies import ECusumPolicy, Guard, Policy, Vanilla


@dataclass(frozen=True)
class Control:
    policy: Policy
    detector: Detector
    calibrates: bool = False  # if it can; otherwise its threshold is a guess


CONTROLS = {
    "vanilla": Control(Vanilla(), ECusum()),
    "paper": Control(ECusumPolicy(), ECusum()),
    "guard": Control(Guard(), Redundancy(), calibrates=True),
}


def named_control(name: str) -> Control:
    if name not in CONTROLS:
        raise unknown("control", name, CONTROLS)
    return CONTROLS[name]
