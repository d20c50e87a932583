"""The settings of one `eval`, `generate`, `serve` or `score` run."""

import hashlib
import json
from typing import Any, Literal, Self

from pydantic import Field, model_validator

from ecusum_fast.control.votes import Vote
from ecusum_fast.monitor.detectors import ECusum
from ecusum_fast.policies import Vanilla
from ecusum_fast.recipe import Recipe
from ecusum_fast.settings import DecoderSettings, Score
from ecusum_fast.settings.base import Settings
from ecusum_fast.tasks.grading.own import is_own
from ecusum_fast.tasks.problems.items import Item
from ecusum_fast.tasks.problems.prompts import PromptSettings
from ecusum_fast.tasks.problems.sources import DataSettings, load_items
from ecusum_fast.tasks.reading.messages import Messages, is_messages

CONTROL_KEYS = "detector", "policy", "score", "reasoning", "exit"
"""The groups of settings in which jobs that share a vanilla run may differ."""
RULES = 4
"""The version of the rules of decoding. A run records those under which it began."""


class ExecutorSettings(Settings):
    name: Literal["local", "ray"] = "local"
    address: str | None = None
    workers: int | None = Field(default=None, ge=1)
    cpus: int | None = Field(default=None, ge=1)
    restarts: int = Field(default=3, ge=0)


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]


class Job(DecoderSettings, Recipe):
    command: Literal["eval", "generate", "serve", "score"] = "eval"
    data: DataSettings = DataSettings()
    prompting: PromptSettings = PromptSettings()
    prompt: str | Messages | tuple[str | Messages, ...] | None = None  # it stands in for `data`
    executor: ExecutorSettings = ExecutorSettings()
    vote: Vote = Vote()

    @model_validator(mode="after")
    def _has_samples_to_vote_on(self) -> Self:
        self.vote.require_samples(self.sampling.n)
        return self

    @model_validator(mode="after")
    def _has_one_way_to_spread_its_work(self) -> Self:
        if self.remote.url and self.executor.name != "local":
            raise ValueError("remote.url rules out executor=ray. List several replicas instead.")
        return self

    @property
    def decoder(self) -> DecoderSettings:
        return DecoderSettings(**{key: getattr(self, key) for key in DecoderSettings.model_fields})

    @property
    def recipe(self) -> Recipe:
        return Recipe(**{key: getattr(self, key) for key in Recipe.model_fields})

    def uncontrolled(self) -> "Job":
        """Return the job whose tokens this one's equal up to its first intervention."""
        plain = {"policy": Vanilla(), "detector": ECusum(), "score": Score(), "monitor": True}
        reasoning = self.reasoning.changed(budget=None)
        return self.changed(**plain, reasoning=reasoning, exit=self.exit.recording(), vote=Vote())

    def items(self) -> list[Item]:
        if self.command == "serve":  # Its `data` is only there to calibrate on.
            return []
        if self.prompt is None:
            return load_items(self.data, self.seed, self.command == "eval")
        single = isinstance(self.prompt, str) or is_messages(self.prompt)
        prompts: Any = [self.prompt] if single else self.prompt
        return [Item.asking(str(index), prompt) for index, prompt in enumerate(prompts)]

    def record(self, items: list[Item]) -> dict[str, Any]:
        """Return the resolved config, with a digest that notices a data file's change."""
        rows = [[i.id, i.question, i.gold, i.grader, *["chat"] * bool(i.messages)] for i in items]
        if is_own(self.data.grader):
            rows.append([repr(item.row) for item in items])
        return {**self.model_dump(mode="json"), "rules": RULES, "items_digest": digest(rows)}


def comparable(config: dict[str, Any]) -> dict[str, Any]:
    """Return a record as runs are matched by it: with the template's arguments as one value."""
    prompting = config.get("prompting", {})
    arguments = json.dumps(prompting.get("template_args") or {}, sort_keys=True)
    return config | {"prompting": prompting | {"template_args": arguments}}


def flatten(config: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Turn {"a": {"b": 1}} into {"a.b": 1}."""
    flat: dict[str, Any] = {}
    for key, value in config.items():
        nested = isinstance(value, dict)
        flat |= flatten(value, f"{prefix}{key}.") if nested else {f"{prefix}{key}": value}
    return flat
