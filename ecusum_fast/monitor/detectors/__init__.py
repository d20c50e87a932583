"""Detectors, one to a file."""

from ecusum_fast.monitor.detectors.base import Detector
from ecusum_fast.monitor.detectors.e_process import EProcess
from ecusum_fast.monitor.detectors.ecusum import ECusum
from ecusum_fast.monitor.detectors.entropy_ratio import EntropyRatio
from ecusum_fast.monitor.detectors.length import Length
from ecusum_fast.monitor.detectors.martingale import Martingale
from ecusum_fast.monitor.detectors.positional import Positional
from ecusum_fast.monitor.detectors.shiryaev_roberts import ShiryaevRoberts

__all__ = [
    "Detector",
    "ECusum",
    "EProcess",
    "EntropyRatio",
    "Length",
    "Martingale",
    "Positional",
    "ShiryaevRoberts",
]
