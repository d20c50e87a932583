"""`ecusum_fast.engine.sequence`, whose `Sequence` also holds what control knows."""

from ecusum_fast.control.state import Controlled
from ecusum_fast.scheduling.sequence import WIDTH, Request

Sequence = Controlled
