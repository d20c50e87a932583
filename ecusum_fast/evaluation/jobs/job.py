"""The settings of one `eval`, `generate`, `serve` or `score` run."""

import hashlib
import json
from typing import Any, Literal, Self

from pydantic import Field, model_validator

from ecusum_fast.control.votes import Vote
from ecusum_fast.evaluation.jobs.rescue_settings import RescueSettings
from ecusum_fast.monitor.detectors import ECusum
from ecusum_fast.policies import Rescue, Vanilla
from ecusum_fast.recipe import Recipe
from ecusum_fast.scheduling.rescue import UNDER_A_VOTE, second_recipe
from ecusum_fast.settings import DecoderSettings, Score
from ecusum_fast.settings.base import Settings
from ecusum_fast.tasks.grading.own import is_own
from ecusum_fast.tasks.problems.items import Item
from ecusum_fast.tasks.problems.prompts import PromptSettings
from ecusum_fast.tasks.problems.sources import DataSettings, load_items
from ecusum_fast.tasks.reading.messages import Messages, is_messages

CONTROL_KEYS = "detector", "policy", "score", "reasoning", "exit", "rescue"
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
    rescue: RescueSettings = RescueSettings()

    @model_validator(mode="after")
    def _can_be_rescued(self) -> Self:
        if self.rescues:
            if self.vote.is_on:
                raise ValueError(UNDER_A_VOTE)
            if self.command == "serve":
                raise ValueError("`serve` holds one model, so it has none to rescue a sequence")
            self.second_job()
        return self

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

    @property
    def rescues(self) -> bool:
        return isinstance(self.policy, Rescue)

    def second_job(self) -> "Job":
        """Return the job of the model that takes the sequences which this one hands over."""
        decoder = self.rescue.second_decoder(self.decoder)
        recipe = second_recipe(self.recipe, self.rescue.resume, bool(decoder.remote.url))
        executor = ExecutorSettings() if decoder.remote.url else self.executor
        return self.changed(**dict(decoder), **dict(recipe), executor=executor, rescue={})

    def uncontrolled(self) -> "Job":
        """Return the job whose tokens this one's equal up to its first intervention."""
        plain = {"policy": Vanilla(), "detector": ECusum(), "score": Score(), "monitor": True}
        plain |= {"plain_scores": self.measures_plain, "rescue": RescueSettings()}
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
