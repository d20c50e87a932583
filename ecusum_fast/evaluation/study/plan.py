"""A study's settings, and the jobs that they stand for."""

import re
from typing import Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from ecusum_fast.control.calibration.fitting import Fitting
from ecusum_fast.control.calibration.lots import with_lots
from ecusum_fast.control.named import named_control
from ecusum_fast.errors import UsageError
from ecusum_fast.evaluation.jobs.job import Job
from ecusum_fast.evaluation.jobs.rescue_settings import RescueSettings
from ecusum_fast.monitor.detectors import Detector, named_detector
from ecusum_fast.policies import Policy, Rescue, Vanilla, named_policy
from ecusum_fast.policies.exits.settings import Exit
from ecusum_fast.settings import Precision, Reasoning, Sampling
from ecusum_fast.settings.base import Settings
from ecusum_fast.traces.trace import THINKING_BUDGET

RECORDED = "recorded"


class ArmSettings(Settings):
    """`policy` and `detector` have a built-in `name` or a `_target_`, and settings of their own.

    `calibrated` overrules `calibration.enabled` for this arm. `reasoning.budget` may be
    `calibrated`: the length that the reasoning of a healthy trace passes at the rate `delta`. So
    may a baseline's `exit.tau`. That of `probe` is calibrated unless it is given.

    An arm that is `like` another is its control. It has that arm's remedy, at alarms by lot, or
    with `by="length"` at the cap that as many sequences pass. One that is `second_model` is the
    rescuing model alone.
    """

    policy: dict[str, Any] = Field(default_factory=lambda: {"name": "vanilla"})
    detector: dict[str, Any] = Field(default_factory=dict)
    score: dict[str, Any] = Field(default_factory=dict)
    sampling: dict[str, Any] = Field(default_factory=dict)
    calibrated: bool | None = None
    reasoning: dict[str, Any] = Field(default_factory=dict)
    exit: dict[str, Any] = Field(default_factory=dict)
    like: str | None = None
    by: Literal["lot", "length"] = "lot"
    second_model: bool = False

    @model_validator(mode="after")
    def _takes_all_or_nothing_of_another(self) -> Self:
        own = set(self.model_dump(exclude_defaults=True)) - {"like", "by", "second_model"}
        if (self.like or self.second_model) and (own or (self.like and self.second_model)):
            raise ValueError("an arm with `like` or `second_model` takes no other settings")
        return self

    @property
    def is_derived(self) -> bool:
        """Tell whether its job follows from other arms'."""
        return bool(self.like or self.second_model)

    @model_validator(mode="before")
    @classmethod
    def _spell_out_a_control(cls, values: Any) -> Any:
        """`control` names one of `eval`'s. The arm's other keys change it."""
        if not isinstance(values, dict) or "control" not in values:
            return values
        values = dict(values)
        control = named_control(values.pop("control"))
        for group in "policy", "detector", "exit":
            settings = getattr(control, group)
            own = settings.model_dump(include={"name", *settings.model_fields_set})
            values[group] = (own if own["name"] != "none" else {}) | values.get(group, {})
        return {"calibrated": control.calibrates or None} | values

    @property
    def calibrates_budget(self) -> bool:
        return self.reasoning.get("budget") == "calibrated"

    @property
    def calibrates_exit(self) -> bool:
        tau = self.exit.get("tau")
        return tau == "calibrated" or (tau is None and self.exit.get("name") == "probe")

    def exit_from(self, common: Exit, prefix: str) -> Exit:
        tau = {"tau": None} if self.calibrates_exit else {}
        return Exit.parse(dict(common) | self.exit | tau, prefix)

    def detector_from(self, common: Detector, prefix: str) -> Detector:
        """Another kind of detector keeps only the study's `delta`."""
        values = self.detector
        if not values:
            return common
        if "_target_" in values:
            return Detector.build({"delta": common.delta} | values, prefix)
        if values.get("name", common.name) != common.name:
            common = named_detector(values["name"]).changed(delta=common.delta)
        return type(common).parse(common.model_dump() | values, prefix)


class CalibrationPlan(Fitting):
    enabled: bool = True
    items: int = Field(default=200, ge=1)
    offset: int | None = Field(default=None, ge=0)  # by default, right after the evaluated items
    healthy: Literal["correct", "finished"] = "correct"


class Study(Settings):
    job: Job  # the vanilla run, which every other derives from
    precisions: list[Precision] = Field(min_length=1)
    seeds: list[int] = Field(min_length=1)
    arms: dict[str, ArmSettings | None]
    policy: dict[str, Any]  # applied to every arm, where not null
    calibration: CalibrationPlan
    matched: bool
    reuse: bool
    checkpoints: list[str | dict[str, Any]] = Field(default_factory=list)  # paths, or model keys
    rescue: RescueSettings = RescueSettings()  # for each arm that rescues

    @field_validator("arms")
    @classmethod
    def _names_make_folders(cls, arms: dict[str, Any]) -> dict[str, Any]:
        for name in arms:
            if not re.fullmatch(r"\w[\w-]*", name) or name in ("vanilla", "samples"):
                raise ValueError(f"'{name}' cannot name an arm: it is taken, or not a plain word")
        for name, arm in arms.items():
            remedies = (key for key, other in arms.items() if not (other and other.is_derived))
            if arm and arm.like and arm.like not in remedies:
                raise ValueError(f"{name} is like '{arm.like}', which is no arm with a remedy")
        return arms

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        """`precision=` and `seed=` narrow the preset's lists to one value. `reasoning.budget=`
        and `exit=` are one arm's each, and not those of the run which all are compared with. Beside
        any exit, the arm `recorded` holds the probes that all rules are replayed on."""
        own = {key: config.pop(key) for key in cls.model_fields if key in config}
        if config["remote"]["url"]:
            if config["precision"] not in (None, "auto"):
                raise UsageError(
                    "remote.url rules out precision: start the server that way instead"
                )
            config["precision"] = "auto"
            config["remote"] |= {"entropy": "always"}  # All arms are fitted on the vanilla traces.
        for single, plural in ("precision", "precisions"), ("seed", "seeds"):
            if (value := config.pop(single)) is not None:
                own[plural] = [value]
        job = Job.parse({**config, "policy": Vanilla()})
        if (budget := job.reasoning.budget) is not None:
            own["arms"] = {**own["arms"], THINKING_BUDGET: {"reasoning": {"budget": budget}}}
        if job.exit.exits:
            arm = {"exit": {"name": job.exit.name, "tau": job.exit.tau}}
            own["arms"] = {**own["arms"], job.exit.name: arm}
        reasoning = job.reasoning.changed(budget=None)
        unprobed = job.exit.changed(name="none", tau=None)
        study = cls.parse({**own, "job": job.changed(reasoning=reasoning, exit=unprobed)})
        if job.exit.probes or any(arm and arm.exit for arm in study.arms.values()):
            study = study.changed(arms={RECORDED: {"exit": {"name": "record"}}, **study.arms})
        if study.job.sampling.n != 1:
            raise UsageError("a study takes sampling.n=1. For repeats, set seeds=[0,1,2].")
        # A mistake in an arm shows before any model loads.
        jobs = study.arm_jobs(study.job.changed(precision=study.precisions[0])).values()
        if study.rescue.names_a_model and not any(job.rescues for job in jobs):
            raise UsageError(
                "the keys of `rescue` need an arm that rescues, as preset=accuracy has"
            )
        if any(job.measures_plain for job in jobs) and not job.remote.url:
            study = study.changed(job=study.job.changed(plain_scores=True))  # All arms reuse it.
        return study

    def arm_jobs(self, vanilla: Job) -> dict[str, Job]:
        common = {key: value for key, value in self.policy.items() if value is not None}
        jobs = {}
        for name, arm in self.arms.items():
            if arm is not None and not arm.is_derived:
                values = common | arm.policy
                if "_target_" not in values:
                    values = named_policy(values.get("name", name)).describe() | values
                sampling = vanilla.sampling.model_dump() | arm.sampling
                if sampling["n"] != 1:
                    raise UsageError(f"arms.{name}.sampling.n must be 1")
                reasoning = vanilla.reasoning.model_dump() | arm.reasoning
                if arm.calibrates_budget:
                    reasoning["budget"] = vanilla.sampling.max_new_tokens  # until it is fitted
                policy = Policy.build(values, f"arms.{name}.policy")
                detector = with_lots(arm.detector_from(vanilla.detector, f"arms.{name}.detector"))
                if not self.is_calibrated(name):
                    detector.require_ready()
                jobs[name] = vanilla.changed(
                    rescue=self.rescue if isinstance(policy, Rescue) else RescueSettings(),
                    reasoning=Reasoning.parse(reasoning, f"arms.{name}.reasoning"),
                    exit=arm.exit_from(vanilla.exit, f"arms.{name}.exit"),
                    policy=policy,
                    detector=detector,
                    score=vanilla.score.changed(**arm.score),
                    sampling=Sampling.parse(sampling, f"arms.{name}.sampling"),
                )
        return jobs

    def fitted_exits(self, vanilla: Job) -> list[Job]:
        jobs = self.arm_jobs(vanilla)
        return [jobs[name] for name, arm in self.arms.items() if arm and arm.calibrates_exit]

    def is_calibrated(self, name: str) -> bool:
        if (arm := self.arms.get(name)) and arm.is_derived:
            return False
        return self.calibration.enabled if arm is None or arm.calibrated is None else arm.calibrated

    def calibration_job(self, vanilla: Job) -> Job:
        """A vanilla run on other items than the evaluated ones."""
        data, evaluated = vanilla.data, vanilla.items()
        offset = self.calibration.offset
        offset = data.offset + len(evaluated) if offset is None else offset
        job = vanilla.changed(data=data.changed(offset=offset, limit=self.calibration.items))
        try:
            items = job.items()
        except UsageError as error:
            raise UsageError(
                f"no items are left for calibration: {error}. "
                "Lower data.limit, or set calibration.enabled=false."
            ) from None
        if shared := {item.question for item in items} & {item.question for item in evaluated}:
            raise UsageError(
                f"{len(shared)} calibration items are also evaluated. Move calibration.offset."
            )
        return job
