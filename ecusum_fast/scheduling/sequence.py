"""A request asks for one sequence."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ecusum_fast.recipe import Recipe
from ecusum_fast.traces.trace import Trace


@dataclass
class Reading:
    """It asks for the logits that come before each token of a prompt, from the token `next` on.

    `take` gets each stretch once and in order, with the position of its first token.
    """

    next: int  # at least 1
    take: Callable[[int, Any], None]
    decodes: bool = False  # whether the sequence goes on after its prompt


@dataclass(frozen=True)
class Request:
    """`item_id` and `sample` fix the noise. `vanilla` is the same request's uncontrolled trace.

    Without a `recipe` of its own, it takes the generation's. `chat` says that the prompt went
    through the chat template. `first` is another model's trace, whose kept tokens it goes on from.
    """

    index: int
    item_id: str
    sample: int
    prompt_ids: list[int]
    vanilla: Trace | None = None
    recipe: Recipe | None = None
    reading: Reading | None = None
    chat: bool = False
    first: Trace | None = None
