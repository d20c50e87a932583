"""Detectors, one to a file."""

from ecusum_fast.errors import unknown
from ecusum_fast.monitor.detectors.base import Detector
from ecusum_fast.monitor.detectors.cycle import Cycle
from ecusum_fast.monitor.detectors.e_process import EProcess
from ecusum_fast.monitor.detectors.ecusum import ECusum
from ecusum_fast.monitor.detectors.entropy_ratio import EntropyRatio
from ecusum_fast.monitor.detectors.incremental import Incremental
from ecusum_fast.monitor.detectors.length import Length
from ecusum_fast.monitor.detectors.martingale import Martingale
from ecusum_fast.monitor.detectors.mgtb import Mgtb
from ecusum_fast.monitor.detectors.positional import Positional
from ecusum_fast.monitor.detectors.random import Random
from ecusum_fast.monitor.detectors.redundancy import Redundancy
from ecusum_fast.monitor.detectors.shiryaev_roberts import ShiryaevRoberts

_KINDS = ECusum, EProcess, ShiryaevRoberts, Martingale, EntropyRatio, Length, Positional
_FITTED = Mgtb, Random  # They cannot run at their defaults.
BUILT_IN: dict[str, Detector] = {
    detector.name: detector
    for detector in (kind() for kind in (*_KINDS, Redundancy, Cycle, *_FITTED))
}


def named_detector(name: str) -> Detector:
    """Return a built-in detector at its defaults."""
    if name not in BUILT_IN:
        raise unknown("detector", name, BUILT_IN)
    return BUILT_IN[name]


def reads_tokens_alone(detector: Detector) -> bool:
    """Tell whether the detector is known to read no entropy, and no score that is made from one."""
    return type(detector) in (Redundancy, Cycle, Length, Random)
