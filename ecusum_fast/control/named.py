"""A control is one name for a policy, its detector and its exit. `conf/control/` defines each."""

from dataclasses import dataclass
from functools import cache

from ecusum_fast.monitor.detectors import Detector, named_detector
from ecusum_fast.policies import Policy, named_policy
from ecusum_fast.policies.exits.settings import Exit
from ecusum_fast.settings.presets import read_option


@dataclass(frozen=True)
class Control:
    policy: Policy
    detector: Detector
    exit: Exit
    calibrates: bool  # It does so if it can, and otherwise guesses its threshold.


@cache
def named_control(name: str) -> Control:
    """Return what `control=NAME` chooses on the command line."""
    option = read_option("control", name, "control")
    chosen = {
        key.split("/")[1]: value for line in option["defaults"] for key, value in line.items()
    }
    detector = named_detector(chosen.get("detector", "ecusum"))
    return Control(
        named_policy(chosen["policy"]),
        type(detector).parse(option.get("detector", {})),
        Exit.parse({"name": chosen.get("exit", "none"), **option.get("exit", {})}),
        calibrates=option.get("calibration") == "auto",
    )
