"""A `calibration.json` in use: the detector and exit that it sets, and where its bounds hold."""

import logging
from pathlib import Path
from typing import Any, Literal, Self, TypeVar

from ecusum_fast.calibration.exits.section import applied
from ecusum_fast.data.columns import normal
from ecusum_fast.errors import UsageError
from ecusum_fast.exits import Exit
from ecusum_fast.monitor.detectors import Detector
from ecusum_fast.recipe import Recipe
from ecusum_fast.settings import Reasoning, Sampling, Score, Settings
from ecusum_fast.storage.formats import read_document
from ecusum_fast.storage.migration import ADDED

logger = logging.getLogger(__name__)

R = TypeVar("R", bound=Recipe)
NAME = "calibration.json"
_ONCE_IMPLIED = ADDED["sampling"] | ADDED["engine"] | {"thinking_budget": "none"}
_FITTED: tuple[str, ...] = "mu0", "lambda", "delta", "tau"
_READ_TOKENS_ALONE = "redundancy", "cycle", "length"


def budget_of(tokens: int | None) -> int | Literal["none"]:
    """For an `Origin`, where None means that it is not known."""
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

    @classmethod
    def of(
        cls,
        model: str,
        precision: str | None,
        sampling: Sampling,
        reasoning: Reasoning | None = None,
        kv_dtype: str | None = None,
    ) -> Self:
        values = sampling.model_dump(include=set(cls.model_fields))
        values["kv_dtype"] = kv_dtype
        if reasoning:
            values["thinking_budget"] = budget_of(reasoning.budget)
        return cls(model=model, precision=None if precision == "auto" else precision, **values)


def calibration_values(detector: Detector) -> dict[str, Any]:
    """The keys of a file that set its detector."""
    values = detector.model_dump(mode="json")
    return {
        "detector": values.pop("name"),
        **{key: values.pop(key) for key in _FITTED},
        "detector_settings": values,
    }


def _scoring(score: dict[str, Any], has_entropy: Any) -> dict[str, Any]:
    return {f"score.{key}": value for key, value in score.items()} | {"has_entropy": has_entropy}


class Calibration:
    """A file that `calibrate` wrote, the folder that holds it, or a typed one with mu0 and tau."""

    def __init__(self, location: str | Path) -> None:
        path = Path(location).expanduser()
        self.path = path / NAME if path.is_dir() else path
        document = read_document(self.path, version_required=False)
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

    def warn_if_elsewhere(self, score: Score, origin: Origin, has_entropy: bool) -> None:
        """The false-alarm bound holds only for traces from the source that it was fitted on."""
        then = self._section("origin")
        if then.get("temperature") is not None:  # It knew the sampling, which had no more then.
            then = _ONCE_IMPLIED | then
        then = then | _scoring(self._section("score"), self.document.get("has_entropy"))
        now = dict(origin)
        if self.has_detector and self.document.get("detector") not in _READ_TOKENS_ALONE:
            now |= _scoring(dict(score), has_entropy)
        differences = [
            f"{key} was {value!r} and is {now[key]!r}"
            for key, value in then.items()
            if value is not None and now.get(key) not in (None, value)
        ]
        if differences:
            logger.warning(
                "%s was fitted elsewhere, so its %s may not hold: %s",
                self.path,
                "bounds" if self.document.get("exit") else "false-alarm rate",
                "; ".join(differences),
            )
