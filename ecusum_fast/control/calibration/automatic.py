"""`calibration=auto`: fit a detector and an exit on traces of other prompts, or else guess."""

import logging
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any, Literal, TypeVar

from pydantic import Field

from ecusum_fast.control.calibration.corpus import Corpus, CorpusSettings
from ecusum_fast.control.calibration.exits import section
from ecusum_fast.control.calibration.exits.replay import Replay
from ecusum_fast.control.calibration.file import Calibration, R, calibration_values
from ecusum_fast.control.calibration.fitting import Fitting, healthy_needed
from ecusum_fast.control.calibration.rank import traces_needed
from ecusum_fast.control.calibration.writing import fitted_detector
from ecusum_fast.errors import CannotCalibrate
from ecusum_fast.monitor.detectors import Detector, reads_tokens_alone
from ecusum_fast.monitor.quality import Labelled
from ecusum_fast.policies import Vanilla
from ecusum_fast.policies.exits.settings import Exit
from ecusum_fast.recipe import Recipe
from ecusum_fast.settings.base import Settings
from ecusum_fast.traces.trace import Trace

logger = logging.getLogger(__name__)

AUTO = "auto"
_PROMPTS = "calibration_prompts"  # what messages call the source of traces that are not stored
P = TypeVar("P")  # a prompt, in whatever form its decoder takes
Healthy = Literal["correct", "finished"]


class AutoSettings(Settings):
    items: int = Field(default=100, ge=1)
    path: str | None = None  # another file or data set, read as the evaluated one is
    split: str | None = None
    offset: int | None = Field(default=None, ge=0)
    healthy: Literal["auto", "correct", "finished"] = "auto"
    seed: int = 0  # not the job's, so that the seeds of one experiment share a threshold
    otherwise: Literal["refuse", "guess"] = "refuse"

    def healthy_kind(self, finished: Sequence[Labelled], total: int, detector: Detector) -> Healthy:
        """Decide what healthy is to mean, given the traces that finished out of `total`."""
        counts = {"finished": len(finished), "correct": sum(bool(t.correct) for t in finished)}
        needed, healthy = healthy_needed(detector), self.healthy
        if healthy == "auto":  # At the bare minimum, the threshold is one trace's peak.
            healthy = "correct" if counts["correct"] >= 2 * needed else "finished"
        if counts[healthy] < needed:
            more = "Raise auto_calibration.items (in Python, give more calibration_prompts) or"
            remedy = "Most ran out: raise" if 2 * len(finished) < total else more
            raise CannotCalibrate(
                f"calibration needs at least {needed} {healthy} traces, and {counts[healthy]} of "
                f"{total} are. {remedy} sampling.max_new_tokens."
            )
        return healthy

    def fit(self, recipe: Recipe, corpus: Corpus, alarm: bool) -> dict[str, Any]:
        """Return the calibration of the recipe's exit and, with `alarm`, of its detector.

        The corpus must count every trace that finished as healthy.
        """
        traces, may_guess = list(corpus), self.otherwise == "guess"
        document = {"n": len(traces), **corpus.describe_for_calibration()}
        try:
            if alarm:
                finished = [trace for trace in traces if trace.healthy]
                healthy = self.healthy_kind(finished, len(traces), recipe.detector)
                if healthy == "correct":
                    traces = [replace(t, healthy=t.healthy and bool(t.correct)) for t in traces]
                document = fitted_detector(corpus, traces, Fitting()) | {"healthy_means": healthy}
                fitted = document["tau"], document["healthy"], healthy
                logger.info("tau=%.4g, from %d %s traces", *fitted)
        except CannotCalibrate as reason:
            if not may_guess_alarm(recipe, may_guess):
                raise
            document |= guessed(recipe, reason)
        if fits_exit(recipe):
            replay = Replay(corpus.recorded, recipe.exit)
            document["exit"] = section.automatic_section(replay, recipe.exit, may_guess)
        return document


def guessed(recipe: Recipe, reason: CannotCalibrate) -> dict[str, Any]:
    """Return a calibration that holds the detector's guess, and warn of it."""
    if recipe.detector.objection:  # No guess can stand in for what it lacks.
        raise reason
    detector = recipe.detector.guessed(recipe.sampling.max_new_tokens)
    logger.warning(
        "not calibrated, so tau=%.4g promises no false-alarm rate: %s", detector.threshold, reason
    )
    return calibration_values(detector.changed(tau=detector.threshold)) | {"method": "guess"}


def with_automatic(recipe: R, calibration: Calibration) -> R:
    """Apply an automatic calibration. Without a fitted exit, `probe` is switched off."""
    fitted = calibration.document.get("exit")
    settings = (
        calibration.apply_to_exit(recipe.exit) if fitted else section.without_a_fit(recipe.exit)
    )
    return recipe.changed(detector=calibration.apply(recipe.detector), exit=settings)


def fits_exit(recipe: Recipe) -> bool:
    return recipe.exit.exits and recipe.exit.tau is None and recipe.exit.prompts != "none"


def may_guess_alarm(recipe: Recipe, may_guess: bool) -> bool:
    """Under `vanilla` no alarm acts, so the want of its threshold need not stop an exit."""
    return may_guess or (fits_exit(recipe) and isinstance(recipe.policy, Vanilla))


def items_needed(recipe: Recipe, alarm: bool, may_guess: bool) -> int:
    """Count the items below which decoding is in vain. `alarm` fits the detector too."""
    for_alarm, for_exit = healthy_needed(recipe.detector), traces_needed(recipe.exit.delta)
    if not (alarm and fits_exit(recipe)):
        return for_alarm if alarm else for_exit
    if may_guess:
        return min(for_alarm, for_exit)
    return for_exit if may_guess_alarm(recipe, may_guess) else max(for_alarm, for_exit)


def unfitted(recipe: Recipe, reason: CannotCalibrate) -> dict[str, Any]:
    """Return the calibration to go on with where there is nothing at all to calibrate on."""
    document = guessed(recipe, reason)
    if fits_exit(recipe):
        section.say_unfitted(recipe.exit, "it has nothing to calibrate on either")
    return document


def fitted_on_prompts(
    recipe: Recipe,
    prompts: list[P],
    decode: Callable[[Recipe, list[P], list[str]], Iterable[Trace]],
    may_guess: bool,
    alarm: bool = True,
) -> Recipe:
    """`decode` takes a recipe, prompts and their item ids. `alarm` fits the detector too."""
    try:
        if len(prompts) < (needed := items_needed(recipe, alarm, may_guess)):
            or_else = " Give more, a calibration file, or exit_tau." * fits_exit(recipe)
            raise CannotCalibrate(
                f"calibration needs at least {needed} calibration_prompts besides the prompts "
                f"themselves, and there are {len(prompts)}.{or_else}"
            )
        recording = recipe.exit.recording() if fits_exit(recipe) else Exit()
        sampling = recipe.sampling.changed(n=1)
        plain = Recipe(sampling=sampling, reasoning=recipe.reasoning, exit=recording)
        plain = plain.changed(
            monitor=not reads_tokens_alone(recipe.detector), plain_scores=recipe.measures_plain
        )
        traces = decode(plain, prompts, list(map(str, range(len(prompts)))))
        source = CorpusSettings(traces=_PROMPTS, healthy="finished", score=recipe.score)
        in_order = sorted(traces, key=lambda trace: trace.index)
        corpus = Corpus(source, recipe.detector, exit=recording, decoded=in_order)
        settings = AutoSettings(otherwise="guess" if may_guess else "refuse")
        document = settings.fit(recipe, corpus, alarm)
    except CannotCalibrate as reason:
        if not may_guess:
            raise
        document = unfitted(recipe, reason)
    return with_automatic(recipe, Calibration(_PROMPTS, document))
