"""A `calibration.json` in use: the detector and exit that it sets, and where its bounds hold."""

import logging
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal, Self, TypeVar

from ecusum_fast.control.calibration.bounds import Promise
from ecusum_fast.control.calibration.exits.section import applied, threshold_at
from ecusum_fast.errors import UsageError
from ecusum_fast.monitor.detectors import Detector, Random
from ecusum_fast.policies.exits.settings import Exit
from ecusum_fast.recipe import Recipe
from ecusum_fast.settings import Reasoning, Sampling, Score
from ecusum_fast.settings.base import Settings
from ecusum_fast.tasks.problems.columns import normal
from ecusum_fast.traces.storage.formats import read_document
from ecusum_fast.traces.storage.migration import upgraded_origin

logger = logging.getLogger(__name__)

R = TypeVar("R", bound=Recipe)
NAME = "calibration.json"
NATIVE = "native"  # the engine, where no server drew the tokens
_FITTED: tuple[str, ...] = "mu0", "lambda", "delta", "tau"
_READ_NO_SCORE = "redundancy", "cycle", "length", "mgtb"  # `score` has no say in these.


def budget_of(tokens: int | None) -> int | Literal["none"]:
    """Return the token budget as an `Origin` holds it, where None means that it is not known."""
    return "none" if tokens is None else tokens


class Origin(Settings):
    """What made the traces. A run knows it; for imported traces the user may say."""

    model: str | None = None
    precision: str | None = None
    max_new_tokens: int | None = None
    temperature: float | None = None
    min_p: float | None = None
    top_k: int | None = None
    top_p: float | None = None
    presence_penalty: float | None = None
    stop: list[str] | None = None
    thinking_budget: int | Literal["none"] | None = None
    repetition_penalty: float | None = None
    frequency_penalty: float | None = None
    stop_token_ids: list[int] | None = None
    kv_dtype: str | None = None
    engine: str | None = None  # `NATIVE`, or a value of `remote.kind`
    served: str | None = None  # the server's name for its model

    @classmethod
    def of(
        cls,
        model: str,
        precision: str | None,
        sampling: Sampling,
        reasoning: Reasoning | None = None,
        kv_dtype: str | None = None,
        server: tuple[str, str] | None = None,
    ) -> Self:
        """`server` is the kind of another engine, and the name of its model."""
        values = sampling.model_dump(include=set(cls.model_fields))
        values["kv_dtype"] = kv_dtype
        values["engine"], values["served"] = server or (NATIVE, None)
        if reasoning:
            values["thinking_budget"] = budget_of(reasoning.budget)
        return cls(model=model, precision=None if precision == "auto" else precision, **values)


def calibration_values(detector: Detector) -> dict[str, Any]:
    """Return the keys of a file that set its detector."""
    values = detector.model_dump(mode="json")
    return {
        "detector": values.pop("name"),
        **{key: values.pop(key) for key in _FITTED},
        "detector_settings": values,
    }


class Calibration:
    """A file that `calibrate` wrote, the folder that holds it, or a typed one with mu0 and tau."""

    def __init__(self, location: str | Path, document: dict[str, Any] | None = None) -> None:
        path = Path(location).expanduser()
        self.path = path / NAME if path.is_dir() else path
        document = document or read_document(self.path, version_required=False)
        known = {normal(key): key for key in _FITTED}
        self.document = {known.get(normal(key), key): value for key, value in document.items()}
        missing = [key for key in ("mu0", "tau") if self.document.get(key) is None]
        self.has_detector = not missing
        if missing and not (len(missing) == 2 and "exit" in self.document):
            raise UsageError(
                f"{self.path} is not a calibration: it has no {' and no '.join(missing)}. "
                f"Keys found: {', '.join(document)}."
            )

    def _section(self, key: str, within: dict[str, Any] | None = None) -> dict[str, Any]:
        if not isinstance(section := (within or self.document).get(key) or {}, dict):
            raise UsageError(f"{self.path}: '{key}' must be an object")
        return section

    def apply(self, detector: Detector) -> Detector:
        """A file with an exit may have no detector, or a second one for `control=commit`."""
        if isinstance(detector, Random):  # The file may be there for its exit.
            return detector
        source, alarm = self.document, self._section("alarm")
        name = source.get("detector") or detector.name
        if not self.has_detector or normal(name) != normal(detector.name):
            if alarm.get("detector") == detector.name:
                source = alarm
            elif self.has_detector:
                raise UsageError(f"{self.path} calibrates detector={name}, not {detector.name}")
            else:
                return detector
        fitted = {key: source[key] for key in _FITTED if key in source}
        fitted |= self._section("detector_settings", source)
        given = detector.model_dump(mode="json", exclude_defaults=True)
        if replaced := [key for key in given if key in fitted and given[key] != fitted[key]]:
            logger.warning("the calibration replaces detector.%s", ", detector.".join(replaced))
        try:
            return type(detector).parse({**detector.model_dump(), **fitted})
        except UsageError as error:
            raise UsageError(f"{self.path}: {error}") from None

    def apply_to_exit(self, settings: Exit) -> Exit:
        """An `exit.tau` that was given stays, and so does a baseline's if the file has no exit."""
        section = self._section("exit")
        if not settings.exits or settings.tau is not None:
            return settings
        try:
            if not section and settings.needs_calibration:
                raise UsageError("it calibrates no exit. Add exit=probe to its `calibrate`.")
            return applied(section, settings) if section else settings
        except UsageError as error:
            raise UsageError(f"{self.path}: {error}") from None

    def apply_to(self, recipe: R) -> R:
        detector = self.apply(recipe.detector)
        if (
            not self.has_detector
            and detector is recipe.detector
            and recipe.policy.name != "vanilla"
        ):
            logger.warning("%s calibrates no alarm, so its threshold promises nothing", self.path)
        return recipe.changed(detector=detector, exit=self.apply_to_exit(recipe.exit))

    def require_same_scores(self, score: Score, tokenizer: Callable[[], str | None]) -> None:
        """Refuse to use a threshold on another scale than its own.

        `tokenizer` returns the present one's fingerprint, or None if that is not known.
        """
        fitted = self._section("score") if self._reads_scores else {}
        if changed := [key for key, value in score if fitted.get(key, value) != value]:
            raise UsageError(
                f"{self.path} was fitted on another score, so its threshold means nothing here. "
                f"Set {' '.join(f'score.{key}={fitted[key]}' for key in changed)}, or calibrate "
                "again."
            )
        if (then := self.document.get("tokenizer")) and tokenizer() not in (None, then):
            raise UsageError(
                f"{self.path} was fitted with another tokenizer, so its thresholds mean nothing "
                "here. Calibrate on this model's traces."
            )

    def differences(self, origin: Origin, has_entropy: bool) -> list[str]:
        """Say how traces of that origin are known to be unlike those of the fit."""
        then, now = upgraded_origin(self._section("origin")), dict(origin)
        if self._reads_scores:
            then = then | {"has_entropy": self.document.get("has_entropy")}
            now["has_entropy"] = has_entropy
        return [
            f"{key} was {value!r} and is {now[key]!r}"
            for key, value in then.items()
            if value is not None and now.get(key) not in (None, value)
        ]

    @property
    def _unknowns(self) -> list[str]:
        """Say what the file cannot tell of its traces, and a bound would depend on."""
        mixed, origin = self.document.get("mixed") or (), self._section("origin")
        missing = (key for key in ("model", "temperature") if origin.get(key) is None)
        return [f"its {key} is not known" for key in dict.fromkeys([*missing, *mixed])]

    def promise(self, recipe: Recipe, differences: list[str]) -> Promise:
        """Return what it promises of a recipe that it has been applied to."""
        bounds, exit_section = {}, self._section("exit")
        conformal = self.document.get("method") == "conformal"
        alarms = self._section("alarm"), self.document if conformal else {}
        if any(alarm and alarm.get("tau") == recipe.detector.tau for alarm in alarms):
            bounds["false_alarm_rate"] = recipe.detector.delta
        if exit_section and recipe.exit.exits and recipe.exit.ending != "write_up":
            own = exit_section.get("delta") == recipe.exit.delta
            tau = exit_section.get("tau") if own else None
            if not own and exit_section.get("harms"):
                with suppress(UsageError):
                    tau = threshold_at(exit_section, recipe.exit.delta)
            if tau is not None and tau == recipe.exit.tau:
                bounds["answers_changed"] = recipe.exit.delta
        prompts = self.document.get("prompts")
        fitted = frozenset(map(str, prompts)) if isinstance(prompts, list) else None
        return Promise(str(self.path), bounds, differences, fitted)

    def use(
        self, recipe: R, origin: Origin, tokenizer: Callable[[], str | None]
    ) -> tuple[R, Promise]:
        """Apply it to a recipe that is about to be decoded, and say if its bounds do not hold."""
        recipe = self.apply_to(recipe)
        self.require_same_scores(recipe.score, tokenizer)
        if differences := self.differences(origin, has_entropy=True) + self._unknowns:
            logger.warning(
                "%s was fitted elsewhere, so it promises no bound here: %s",
                self.path,
                "; ".join(differences),
            )
        return recipe, self.promise(recipe, differences)

    @property
    def _reads_scores(self) -> bool:
        return self.has_detector and self.document.get("detector") not in _READ_NO_SCORE
