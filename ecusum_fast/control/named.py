"""`control=`: one name for a policy, its detector and its probes, and how they are calibrated."""

from dataclasses import dataclass, field

from ecusum_fast.errors import unknown
from ecusum_fast.exits import Exit
from ecusum_fast.monitor.detectors import Detector, ECusum, Redundancy
from ecusum_fast.policies import ECusumPolicy, Guard, Policy, Vanilla


@dataclass(frozen=True)
class Control:
    policy: Policy
    detector: Detector
    calibrates: bool = False  # if it can; otherwise its threshold is a guess
    exit: Exit = field(default_factory=Exit)


CONTROLS = {
    "vanilla": Control(Vanilla(), ECusum()),
    "paper": Control(ECusumPolicy(), ECusum()),
    "guard": Control(Guard(), Redundancy(), calibrates=True),
    "commit": Control(Guard(), Redundancy(delta=0.01), True, Exit(name="probe", prompts="boxed")),
}


def named_control(name: str) -> Control:
    if name not in CONTROLS:
        raise unknown("control", name, CONTROLS)
    return CONTROLS[name]
