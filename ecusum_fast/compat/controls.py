"""`ecusum_fast.controls`."""

from ecusum_fast.calibration.automatic import AUTO, CannotCalibrate, fitted_on, guessed
from ecusum_fast.control.named import CONTROLS, Control, named_control
