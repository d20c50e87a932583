"""The commands with which a controller answers its back end.

Positions count generated tokens. A back end carries commands out in order. If one of them changes
the tokens, it drops whatever it has drawn beyond the token that it has just fed.
"""

from collections.abc import Callable
from dataclasses import dataclass

NO_TOKEN = -1
"""A back end feeds this where the logits were broken, so that nothing could be drawn."""


@dataclass(frozen=True)
class Cut:
    """Drop every generated token from `position` on."""

    position: int


@dataclass(frozen=True)
class Inject:
    """Append these tokens, which the model did not draw."""

    token_ids: list[int]


@dataclass(frozen=True)
class SetSampling:
    """Sample with these values from now on. All others stay as the recipe has them."""

    min_p: float
    penalty: float  # It comes off the logits of the policy's `penalised_words`.
    block_until: int = 0  # Before this position, no token may repeat an n-gram of the window.
    block_ngram: int = 4
    temperature: float | None = None  # None is the recipe's, as it is for the penalty.
    repetition_penalty: float | None = None
    banned: tuple[tuple[int, ...], ...] = ()  # No token may complete one of these n-grams.


@dataclass(frozen=True)
class StartProbe:
    """Decode greedily after the first `position` tokens and `cue`, and call `feed_probe`.

    `guess` holds the tokens that are likely to come, which a back end may check in one step.
    """

    position: int
    cue: list[int]
    guess: list[int]


@dataclass(frozen=True)
class EndProbe:
    """Drop the probe's tokens, and go back to the transcript as it stood."""


@dataclass(frozen=True)
class WakeAt:
    """This says which tokens must go to `feed`. The others are quiet, and may go to `feed_quiet`.

    A token wakes the controller if it brings the transcript to `length` generated tokens, is one of
    `token_ids`, passes `token_test`, or starts or ends an alarm of the controller's watch.
    """

    length: int
    token_ids: frozenset[int] = frozenset()
    token_test: Callable[[int], bool] | None = None


@dataclass(frozen=True)
class Finish:
    """Draw nothing more. The controller's trace is complete."""


Command = Cut | Inject | SetSampling | StartProbe | EndProbe | WakeAt | Finish
