"""Everything besides the model and the prompt that decides a sequence's tokens."""

from typing import Any, Self

from pydantic import ValidationInfo, field_serializer, field_validator, model_validator

from ecusum_fast.monitor.detectors import Detector, ECusum
from ecusum_fast.policies import ECusumPolicy, Policy, Vanilla
from ecusum_fast.policies.exits.settings import Exit
from ecusum_fast.settings import Reasoning, Sampling, Score
from ecusum_fast.settings.base import Plugin, Settings


class Recipe(Settings):
    sampling: Sampling = Sampling()
    score: Score = Score()
    detector: Detector = ECusum()
    policy: Policy = Vanilla()  # With a `detector` and no policy, it is the paper's.
    reasoning: Reasoning = Reasoning()
    exit: Exit = Exit()
    seed: int = 0
    monitor: bool = True  # off, the scores are recorded as 0
    plain_scores: bool = False  # on, they are measured even if the detector does not read them

    @property
    def measures_plain(self) -> bool:
        """Tell whether each token gets the plain softmax's entropy and log-probability."""
        return self.plain_scores or (self.monitor and self.detector.needs_plain)

    @model_validator(mode="before")
    @classmethod
    def _a_detector_implies_the_papers_policy(cls, values: Any) -> Any:
        named = isinstance(values, dict) and "detector" in values
        return {"policy": ECusumPolicy()} | values if named else values

    @field_validator("detector", "policy", mode="before")
    @classmethod
    def _build(cls, value: Any, info: ValidationInfo) -> Any:
        kind = Detector if info.field_name == "detector" else Policy
        return kind.build(value, str(info.field_name)) if isinstance(value, dict) else value

    @field_validator("exit", mode="before")
    @classmethod
    def _by_name(cls, value: Any) -> Any:
        return {"name": value or "none"} if value is None or isinstance(value, str) else value

    @field_serializer("detector", "policy")
    def _with_its_class(self, value: Plugin) -> dict[str, Any]:
        return value.describe()

    @model_validator(mode="after")
    def _has_alarms_to_act_on(self) -> Self:
        if not self.monitor and not isinstance(self.policy, Vanilla):
            raise ValueError("monitor=false raises no alarms, so it needs policy=vanilla")
        return self
