"""Early exit: what a probe found, and the rules that end the reasoning by it."""

from ecusum_fast.exits.probe import Probe
from ecusum_fast.exits.settings import Exit

__all__ = ["Exit", "Probe"]
