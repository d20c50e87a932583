"""`ecusum_fast.monitor.calibration`."""

from ecusum_fast.calibration.fitting import (
    Fit,
    Fitting,
    distributions,
    fit,
    healthy_needed,
    peak,
    shuffled_items,
)
from ecusum_fast.calibration.rank import conformal_threshold, traces_needed
from ecusum_fast.calibration.validation import validate
