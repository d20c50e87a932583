"""A policy says what an alarm does. It sees a sequence's progress and returns an action."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, Protocol, Self

from pydantic import Field

from ecusum_fast.settings.base import Plugin

Rewind = Literal["fixed", "change_point"]
EndingKind = Literal["answer", "write_up"]


class Bans(NamedTuple):
    """It bans at `most` so many n-grams that the dropped tokens repeat, and lifts older bans."""

    most: int
    shortest: int
    longest: int


@dataclass(frozen=True)
class Action:
    """What the engine does to one sequence: it cuts, injects, and then changes the sampling."""

    name: str
    backtrack: int = 0  # generated tokens to drop
    reset: bool = False  # set the CUSUM to 0
    close_reasoning: bool = False  # inject the closing tag if a reasoning block is open
    inject: str = ""
    min_p_scale: float = 1.0
    block_tokens: int = 0  # for this many tokens, none may repeat an n-gram of the window
    block_ngram: int = 4
    penalty: float | None = None  # from here on, on the policy's `penalised_words`
    answer_tokens: int | None = None  # allow only this many more, and intervene no further
    until_boxed: bool = False  # and end with the first box that is closed
    paragraph: bool = False  # what is injected starts a paragraph, after a line or a sentence
    restart: bool = False  # drop every generated token
    stop: bool = False  # end the sequence after the cut
    # It is the policy's last word. In a reply it waits until that loops for `loop_tokens`.
    ending: EndingKind | None = None
    loop_tokens: int = 512
    temperature: float | None = None  # from here on, as is the penalty
    repetition_penalty: float | None = None
    bans: Bans | None = None
    hands_over: bool = False  # A second model is to go on from where it stops.


class Progress(Protocol):
    """What a policy may know about a sequence."""

    @property
    def kept(self) -> int:
        """Generated tokens that stand."""

    @property
    def limit(self) -> int:
        """Return the most tokens that the transcript may hold."""

    @property
    def intervention_count(self) -> int: ...

    def mean_entropy(self, last: int | None = None) -> float:
        """Return the mean entropy of the last `last` kept tokens, or of all."""


class Policy(Plugin):
    """The base does nothing. Its fields are common, so that one sweep can cover every policy."""

    backtrack: int = Field(default=128, ge=0)
    rewind: Rewind = "fixed"  # change_point: an alarm's action cuts there, whatever its backtrack
    budget: int = Field(default=3, ge=0)
    min_p_scale: float = Field(default=0.5, ge=0)
    ending: Literal["auto", "answer", "write_up"] = "auto"  # of a policy that ends a sequence

    def for_prompt(self, asks_for_box: bool) -> Self:
        """Return the policy that acts on such a prompt's sequences."""
        return self

    def on_alarm(self, progress: Progress) -> Action | None:
        """Called when the detector's statistic rises to its threshold."""
        return None

    def on_token(self, progress: Progress) -> Action | None:
        """Called after each drawn token that brought no other action, if `watches_tokens`."""
        return None

    def on_no_reply(self, progress: Progress) -> Action | None:
        """Called at an EOS inside the reasoning. An action takes the place of that token."""
        return None

    @property
    def watches_tokens(self) -> bool:
        return type(self).on_token is not Policy.on_token

    def watches_from(self, limit: int) -> int:
        """`on_token` does nothing while fewer tokens than this are kept, and may be skipped."""
        return 0 if self.watches_tokens else limit

    def cuts_left(self, progress: Progress) -> Sequence[int] | None:
        """List the backtrack of each action that may still come, or None if there is no bound."""
        return None

    @property
    def penalised_words(self) -> tuple[str, ...]:
        return ()

    @property
    def initial_penalty(self) -> float:
        """Return the repetition penalty that holds from the first token on."""
        return 0.0


class Vanilla(Policy):
    """Plain sampling. Alarms are recorded and nothing else."""

    name: str = "vanilla"

    def cuts_left(self, progress: Progress) -> Sequence[int] | None:
        return ()


class Rescue(Policy):
    """Drop the loop, and hand the sequence to a second model."""

    name: str = "rescue"
    backtrack: int = Field(default=0, ge=0)
    rewind: Rewind = "change_point"

    def on_alarm(self, progress: Progress) -> Action | None:
        return Action("rescue", self.backtrack, stop=True, hands_over=True)

    def cuts_left(self, progress: Progress) -> Sequence[int] | None:
        return [self.backtrack]


class Stop(Policy):
    """End the sequence at its first alarm, without an answer."""

    name: str = "stop"

    def on_alarm(self, progress: Progress) -> Action | None:
        return Action("stop", stop=True)

    def cuts_left(self, progress: Progress) -> Sequence[int] | None:
        return () if self.rewind == "fixed" else None
