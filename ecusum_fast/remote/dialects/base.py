"""A dialect turns an ask into one kind of server's request, and its replies into tokens."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, ClassVar

from ecusum_fast.remote.messages import Ask, Drawn
from ecusum_fast.settings import Sampling

Fetch = Callable[..., Any]
"""It takes a path, and a body for a POST. It returns the reply's JSON, or its text."""


class Dialect(ABC):
    """`model` is the name under which the server knows its model."""

    kind: ClassVar[str]  # the value of `remote.kind`
    owner: ClassVar[str]  # what `/v1/models` gives as `owned_by`
    path: ClassVar[str]
    segment_tokens: ClassVar[int] = 2**31  # the most that one request asks for
    probe_segment_tokens: ClassVar[int] = 2**31
    takes_logit_bias: ClassVar[bool] = True
    # Whether log-probabilities that come after the temperature come after the cuts too.
    cuts_tempered_listings: ClassVar[bool] = False

    def __init__(self, model: str) -> None:
        self.model = model

    @abstractmethod
    def body(self, ask: Ask) -> dict[str, Any]:
        """Return the request. It states every field, since servers have defaults of their own."""

    @abstractmethod
    def tokens(self, reply: Any, received: int) -> list[Drawn]:
        """Return the new tokens of a reply or an event, which follows `received` tokens."""

    @abstractmethod
    def is_last(self, reply: Any) -> bool:
        """Tell whether the server ends the request with this reply or event."""

    def objections(self, sampling: Sampling) -> Iterator[str]:
        """Say of each setting that the server would read otherwise than we do, why."""
        return iter(())

    def capacity(self, card: dict[str, Any], fetch: Fetch) -> tuple[int | None, int | None]:
        """Return the most tokens of one sequence, and the number of slots, where they are known.

        `card` is the model's entry in `/v1/models`.
        """
        return card.get("max_model_len"), None

    def takes_seeds(self, fetch: Fetch) -> bool:
        """Tell whether a request with a seed is safe to send."""
        return True

    def tokenize(self, text: str, fetch: Fetch) -> list[int]:
        body = {"model": self.model, "prompt": text, "add_special_tokens": False}
        return fetch("/tokenize", body)["tokens"]

    def detokenize(self, token_ids: list[int], fetch: Fetch) -> str:
        return fetch("/detokenize", {"model": self.model, "tokens": token_ids})["prompt"]


def sampler_fields(ask: Ask) -> dict[str, Any]:
    """Return the fields that all servers name as we do."""
    names = "temperature", "top_p", "min_p", "presence_penalty", "frequency_penalty"
    return {name: getattr(ask, name) for name in names}


def out_of_range(sampling: Sampling, **ranges: tuple[float, float]) -> Iterator[str]:
    """Object to each of these settings that lies outside its range."""
    for name, (low, high) in ranges.items():
        if not low <= (value := getattr(sampling, name)) <= high:
            yield f"sampling.{name}={value}: it takes only {low:g} to {high:g}"
