"""The record of one decoded sequence."""

import hashlib
import json
from collections.abc import Iterator
from dataclasses import dataclass, field, fields
from typing import Any, Literal

import numpy as np

from ecusum_fast.monitor.scores import PLAIN_SCORES, ROW
from ecusum_fast.policies.exits.probe import Probe
from ecusum_fast.traces.likeliest import Likeliest

FinishReason = Literal["eos", "stop", "length", "alarm", "error"]
FINISHED = "eos", "stop"
CUT_SHORT = "length", "alarm"  # the model had not finished its text
THINKING_BUDGET, EXIT = "thinking_budget", "exit"  # the actions that no policy took


def noise_key(seed: int, item_id: str, sample: int) -> int:
    """Return the 64 bits from which all of a sequence's noise derives. No batch enters them."""
    name = f"{seed}:{sample}:{item_id}".encode(errors="backslashreplace")
    return int.from_bytes(hashlib.blake2b(name, digest_size=8).digest(), "little")


@dataclass(kw_only=True, eq=False)
class Tokens:
    """Generated tokens and one value of each score for each. `pieces` holds their text."""

    token_ids: list[int]
    pieces: list[str]
    entropy: np.ndarray
    logprob: np.ndarray
    u: np.ndarray
    r: np.ndarray
    a: np.ndarray
    cusum: np.ndarray
    log_e: np.ndarray
    forced: np.ndarray
    # These are of the plain softmax, where that was measured.
    plain_entropy: np.ndarray | None = None
    plain_logprob: np.ndarray | None = None

    @property
    def has_entropy(self) -> bool:
        """It is False if a server was not asked for them. Then `entropy` and `logprob` are NaN."""
        return not np.isnan(self.entropy).any()

    def rows(self) -> np.ndarray:
        """Return its scores as [tokens, ROW]."""
        columns = (getattr(self, name) for name in ROW)
        return np.column_stack([np.zeros_like(self.a) if c is None else c for c in columns])

    def for_replay(self) -> dict[str, Any]:
        """Return these tokens as the arguments of `replay`."""
        sampled = {"entropy": self.entropy, "logprob": self.logprob} if self.has_entropy else {}
        if self.plain_entropy is not None:
            sampled |= {name: getattr(self, name) for name in PLAIN_SCORES}
        return {"token_ids": self.token_ids, "forced": self.forced, **sampled}

    def continued(self, position: int, tail: "Tokens") -> "Tokens":
        """Return the first `position` of these tokens, followed by `tail`."""
        joined: dict[str, Any] = {}
        for column in fields(Tokens):
            own, rest = getattr(self, column.name), getattr(tail, column.name)
            if isinstance(own, list):
                joined[column.name] = own[:position] + rest
            elif own is not None and rest is not None:
                joined[column.name] = np.append(own[:position], rest)
        return Tokens(**joined)


@dataclass(kw_only=True, eq=False)
class Intervention:
    """`position` tokens stood after `dropped` was cut off, and `injected` forced ones followed."""

    position: int
    action: str
    reset: bool
    injected: int
    dropped: Tokens


def standing_resets(interventions: list[Intervention]) -> list[int]:
    """Return the cuts that set the CUSUM to 0 and that no later backtrack went past."""
    resets: list[int] = []
    for intervention in interventions:
        resets = [position for position in resets if position <= intervention.position]
        if intervention.reset:
            resets.append(intervention.position)
    return resets


@dataclass(kw_only=True, eq=False)
class Trace(Tokens):
    """The kept tokens of a sequence, and what happened on the way."""

    index: int  # the sequence's place in its run
    item_id: str
    sample: int
    prompt_ids: list[int]
    text: str
    finish_reason: FinishReason
    generated_tokens: int  # the cost: kept, dropped and injected, and the probes'
    alarms: list[int] = field(default_factory=list)  # each onset's position, as it was then
    interventions: list[Intervention] = field(default_factory=list)
    error: str | None = None
    reused_tokens: int = 0  # taken from a vanilla run instead of being decoded again
    prompt: str | None = None
    answer: str | None = None
    gold: str | None = None
    correct: bool | None = None
    grading_timed_out: bool | None = None  # If so, `correct` is False for want of a verdict.
    grading_error: str | None = None  # Likewise, if the user's own grader gave none.
    settings: str | None = None  # of a served one: what its request changed, as a JSON object
    # Each is None only where a file of an older format version does not tell.
    reasoning: str | None = None  # the text of its blocks, without their tags
    reply: str | None = None  # the rest of `text`
    no_reply: bool | None = None  # it reasoned, and the reply is blank
    reasoning_spans: list[list[int]] | None = None  # each block's first token, and its end
    probes: list[Probe] = field(default_factory=list)  # those among the kept tokens
    probe_tokens: int = 0  # the cost of all, those in dropped text too
    exit_position: int | None = None
    rescue_tokens: int | None = None  # what of the cost fell to a second model, if handed over
    # Under `sampling.logprobs`, which also gives `plain_logprob`: see `Likeliest`.
    top_ids: np.ndarray | None = None
    top_logprobs: np.ndarray | None = None

    @property
    def likeliest(self) -> Likeliest | None:
        columns: Any = self.plain_logprob, self.top_ids, self.top_logprobs
        return None if self.top_ids is None else Likeliest(*columns)

    @property
    def reasoning_tokens(self) -> int | None:
        spans = self.reasoning_spans
        return None if spans is None else sum(end - start for start, end in spans)

    @property
    def ends_in_reasoning(self) -> bool:
        return any(end == len(self.token_ids) for _, end in self.reasoning_spans or ())

    @property
    def truncated(self) -> bool:
        return self.finish_reason == "length"

    @property
    def awaits_rescue(self) -> bool:
        """Tell whether it was handed over, and no second model has taken it yet."""
        return self.rescue_tokens == 0 and self.finish_reason == "alarm"

    @property
    def changes(self) -> dict[str, Any]:
        """Dotted keys at which its settings differ from its run's."""
        return json.loads(self.settings or "{}")

    @property
    def resets(self) -> list[int]:
        """Pass these to `replay`."""
        return standing_resets(self.interventions)

    def attempts(self) -> Iterator[tuple[Tokens, list[int]]]:
        """Return the tokens and resets that stood before each intervention, the last first."""
        tokens: Tokens = self
        for count in reversed(range(len(self.interventions))):
            intervention = self.interventions[count]
            tokens = tokens.continued(intervention.position, intervention.dropped)
            yield tokens, standing_resets(self.interventions[:count])
