"""A back end draws tokens for controllers, and carries out their commands."""

from collections.abc import Iterable
from typing import NamedTuple, Protocol

from ecusum_fast.control.commands import Command
from ecusum_fast.control.controller import Controller
from ecusum_fast.scheduling.sequence import Request


class Activity(NamedTuple):
    """These counts tell how far a generation has come."""

    tokens: int = 0  # drawn so far
    in_flight: int = 0  # sequences in the batch now
    alarms: int = 0  # raised so far
    steps: int = 0  # forward passes
    drafted_tokens: int = 0
    accepted_tokens: int = 0  # drafted ones that were drawn, and so saved a step
    requests: int = 0  # sent to another engine
    retries: int = 0  # requests that failed
    entropies: int = 0  # tokens whose entropy came from what another engine listed
    exact_entropies: int = 0  # those for which it listed every token that the sampler keeps


def combined(*activities: Activity) -> Activity:
    return Activity(*map(sum, zip(*activities, strict=True)))


class Backend(Protocol):
    """It decides when each sequence runs. The controller decides what becomes of its tokens."""

    @property
    def max_batch(self) -> int:
        """Return how many sequences it can decode at once."""

    def require_room(self, tokens: int) -> None:
        """Raise `UsageError` unless one sequence may grow to that many tokens, with its prompt."""

    def add(self, request: Request, controller: Controller, commands: list[Command]) -> None:
        """Take a sequence and its first commands, or raise `UsageError` and change nothing."""

    def remove(self, controller: Controller) -> None:
        """Drop an unfinished sequence, and free what it holds."""

    def step(self) -> list[Controller]:
        """Draw some tokens, feed them, and obey the answers. Return those that said `Finish`."""

    def running(self) -> Iterable[Controller]:
        """Return the controllers of the sequences that are being decoded now."""

    def catch_up(self, controller: Controller) -> None:
        """Feed it the quiet tokens that have been drawn and held back."""

    def activity(self) -> Activity:
        """Return its counts, less the alarms, which the controllers know."""

    def cache_use(self) -> tuple[int, int]:
        """Return how many pages of its own cache are held, and how many there are."""
