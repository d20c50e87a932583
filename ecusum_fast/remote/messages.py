"""What is asked of a server and what comes back, in terms that no kind of server owns."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from ecusum_fast.errors import UsageError

IMPOSSIBLE = -9999.0
"""Servers write this log-probability, or a lower one, for a token that cannot be drawn."""


@dataclass(frozen=True)
class Ask:
    """It asks for up to `max_tokens` tokens after `token_ids`. By default nothing is cut."""

    token_ids: list[int]
    max_tokens: int
    temperature: float
    seed: int | None = None  # of at most 63 bits
    top_k: int = 0  # 0 is off
    top_p: float = 1.0
    min_p: float = 0.0
    presence_penalty: float = 0.0
    frequency_penalty: float = 0.0
    repetition_penalty: float = 1.0
    logit_bias: Mapping[int, float] = field(default_factory=dict)
    stop_token_ids: tuple[int, ...] = ()
    ignore_eos: bool = False
    listed: int = 0  # likeliest tokens to give at each position; 0 asks for no log-probabilities
    slot: int | None = None  # where a server has a cache for each of its slots


class Listing(NamedTuple):
    """It holds the log-probability of a drawn token, and those of the likeliest, by their ids."""

    logprob: float
    likeliest: dict[int, float]

    @classmethod
    def of(cls, logprob: float | None, pairs: Iterable[tuple[int, float | None]]) -> "Listing":
        """Leave out the impossible tokens, which JSON may also spell as null."""
        likeliest = {i: value for i, value in pairs if value is not None and value > IMPOSSIBLE}
        return cls(IMPOSSIBLE if logprob is None else max(logprob, IMPOSSIBLE), likeliest)


Drawn = tuple[int, Listing | None]
"""A token id, with its listing if one was asked for and the server gave it."""


class ServerError(UsageError):
    """A request failed, and may succeed later. `wait_seconds` is the server's `Retry-After`."""

    wait_seconds = 0.0


class Unreachable(ServerError):
    """The server takes no connection, or has stayed silent for too long."""


class Busy(ServerError):
    """The server has more requests than it wants, which is no fault of this one."""


class CacheFull(ServerError):
    """The server's sequences have together outgrown its cache."""


class Refused(ServerError):
    """The server would answer the same however often it were asked."""


def error_for(status: object, message: str) -> ServerError:
    """Return the error that an HTTP status stands for, whether in a header or in an event."""
    if "Context size has been exceeded" in message:  # llama.cpp's words, under a status of 500
        return CacheFull(message)
    if status in (429, 503):
        return Busy(message)
    is_lasting = isinstance(status, int) and 300 <= status < 500 and status not in (408, 409)
    return Refused(message) if is_lasting else ServerError(message)
