"""How far an engine has come with a job."""

from typing import NamedTuple


class Activity(NamedTuple):
    tokens: int = 0  # drawn so far
    in_flight: int = 0  # sequences in the batch now
    alarms: int = 0  # raised so far
    steps: int = 0  # forward passes
    drafted_tokens: int = 0
    accepted_tokens: int = 0  # drafted ones that were drawn, and so saved a step


def combined(*activities: Activity) -> Activity:
    return Activity(*map(sum, zip(*activities, strict=True)))
