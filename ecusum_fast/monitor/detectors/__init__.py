"""Detectors, one to a file."""

from ecusum_fast.monitor.detectors.base import Detector
from ecusum_fast.monitor.detectors.e_process import EProcess
from ecusum_fast.monitor.detectors.ecusum import ECusum

__all__ = ["Detector", "ECusum", "EProcess"]
