"""What a calibration raises where a guess or a fall-back may serve instead."""

from ecusum_fast.errors import UsageError


class CannotCalibrate(UsageError):
    """There are too few other items, or too few fit traces of them."""
