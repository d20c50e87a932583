"""Drop the loop and end the reasoning. A sequence that nears its budget is made to reply too."""

from dataclasses import replace

from pydantic import Field

from ecusum_fast.policies.base import Action, Rewind
from ecusum_fast.policies.restart import Restart


class Guard(Restart):
    """`budget` restarts come first. By default there are none."""

    name: str = "guard"
    rewind: Rewind = "change_point"
    budget: int = Field(default=0, ge=0)
    answer_tokens: int = Field(default=64, ge=1)
    fallback: bool = True

    def terminate(self) -> Action:
        return replace(super().terminate(), paragraph=True, until_boxed=True)
