"""`calibration=auto`: fit a detector and an exit on traces of other prompts, or else guess."""

import logging
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Literal, TypeVar

from pydantic import Field

from ecusum_fast.calibration.errors import CannotCalibrate
from ecusum_fast.calibration.exits.recorded import Recorded
from ecusum_fast.calibration.exits.replay import Replay
from ecusum_fast.calibration.exits.section import (
    applied,
    automatic_section,
    say_unfitted,
    without_a_fit,
)
from ecusum_fast.calibration.file import R
from ecusum_fast.calibration.fitting import Fitting, fit, healthy_needed
from ecusum_fast.calibration.rank import traces_needed
from ecusum_fast.exits import Exit
from ecusum_fast.monitor.detectors import Detector
from ecusum_fast.monitor.quality import Labelled
from ecusum_fast.monitor.replaying import replay
from ecusum_fast.policies import Vanilla
from ecusum_fast.recipe import Recipe
from ecusum_fast.settings import Score, Settings
from ecusum_fast.traces.schema import Outcome
from ecusum_fast.traces.trace import FINISHED, Trace

logger = logging.getLogger(__name__)

AUTO = "auto"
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

    def healthy_kind(self, outcomes: Sequence[Outcome], detector: Detector) -> tuple[Healthy, int]:
        """What healthy is to mean for these traces, and how many of them are."""
        counts = {"finished": sum(o.finished for o in outcomes)}
        counts["correct"] = sum(o.finished and bool(o.correct) for o in outcomes)
        needed, healthy = healthy_needed(detector), self.healthy
        if healthy == "auto":  # At the bare minimum, the threshold is one trace's peak.
            healthy = "correct" if counts["correct"] >= 2 * needed else "finished"
        if counts[healthy] < needed:
            ran_out = 2 * sum(outcome.truncated for outcome in outcomes) > len(outcomes)
            remedy = "Most ran out: raise" if ran_out else "Raise auto_calibration.items or"
            raise CannotCalibrate(
                f"calibration needs at least {needed} {healthy} traces, and {counts[healthy]} of "
                f"{len(outcomes)} are. {remedy} sampling.max_new_tokens."
            )
        return healthy, counts[healthy]


def fitted_on(traces: list[Trace], detector: Detector, score: Score) -> Detector:
    """For ungraded traces, so every one that finished is healthy."""

    def labelled(t: Trace) -> Labelled:
        live: Any = {"logprob": t.logprob, "forced": t.forced}
        return Labelled(t.item_id, replay(t.token_ids, t.entropy, score=score, **live), True, False)

    healthy = [labelled(trace) for trace in traces if trace.finish_reason in FINISHED]
    if len(healthy) < (needed := healthy_needed(detector)):
        raise CannotCalibrate(
            f"calibration needs at least {needed} finished traces, and {len(healthy)} of "
            f"{len(traces)} are. Give more calibration_prompts, or raise max_new_tokens."
        )
    return fit(healthy, detector, Fitting()).detector


def guessed(detector: Detector, max_new_tokens: int, reason: CannotCalibrate) -> Detector:
    detector = detector.guessed(max_new_tokens)
    logger.warning(
        "not calibrated, so tau=%.4g promises no false-alarm rate: %s", detector.threshold, reason
    )
    return detector


def fits_exit(recipe: Recipe) -> bool:
    return recipe.exit.exits and recipe.exit.tau is None and recipe.exit.prompts != "none"


def may_guess_alarm(recipe: Recipe, may_guess: bool) -> bool:
    """Under `vanilla` no alarm acts, so the want of its threshold need not stop an exit."""
    return may_guess or (fits_exit(recipe) and isinstance(recipe.policy, Vanilla))


def items_needed(recipe: Recipe, alarm: bool, may_guess: bool) -> int:
    """With fewer, decoding them would be in vain. `alarm` says whether the detector is fitted."""
    for_alarm, for_exit = healthy_needed(recipe.detector), traces_needed(recipe.exit.delta)
    if not (alarm and fits_exit(recipe)):
        return for_alarm if alarm else for_exit
    if may_guess:
        return min(for_alarm, for_exit)
    return for_exit if may_guess_alarm(recipe, may_guess) else max(for_alarm, for_exit)


def unfitted(recipe: R, reason: CannotCalibrate) -> R:
    """What goes on where there is nothing at all to calibrate on."""
    detector = guessed(recipe.detector, recipe.sampling.max_new_tokens, reason)
    if fits_exit(recipe):
        say_unfitted(recipe.exit, "it has nothing to calibrate on either")
    return recipe.changed(detector=detector, exit=without_a_fit(recipe.exit))


def fitted_on_prompts(
    recipe: Recipe,
    prompts: list[P],
    decode: Callable[[Recipe, list[P], list[str]], Iterable[Trace]],
    may_guess: bool,
    alarm: bool = True,
) -> Recipe:
    """`decode` takes a recipe, prompts and their item ids. `alarm` fits the detector too."""
    if len(prompts) < (needed := items_needed(recipe, alarm, may_guess)):
        reason = CannotCalibrate(
            f"calibration needs at least {needed} calibration_prompts besides the prompts "
            f"themselves, and there are {len(prompts)}."
            + " Give more, a calibration file, or exit_tau."
            * fits_exit(recipe)
        )
        if not may_guess:
            raise reason
        return unfitted(recipe, reason)
    recording = recipe.exit.recording() if fits_exit(recipe) else Exit()
    sampling, reasoning = recipe.sampling.changed(n=1), recipe.reasoning
    plain = Recipe(sampling=sampling, policy=Vanilla(), reasoning=reasoning, exit=recording)
    traces = sorted(
        decode(plain, prompts, list(map(str, range(len(prompts))))), key=lambda t: t.index
    )
    detector, settings = recipe.detector, recipe.exit
    try:
        detector = fitted_on(traces, detector, recipe.score) if alarm else detector
    except CannotCalibrate as reason:
        if not may_guess_alarm(recipe, may_guess):
            raise
        detector = guessed(detector, sampling.max_new_tokens, reason)
    if fits_exit(recipe):
        replay = Replay([Recorded.of_trace(t) for t in traces if not t.error], settings)
        section = automatic_section(replay, settings, may_guess)
        settings = applied(section, settings) if section else without_a_fit(settings)
    return recipe.changed(detector=detector, exit=settings)
