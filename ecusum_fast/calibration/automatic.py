"""`calibration=auto`: fit a detector on fresh traces of other prompts, or else guess."""

import logging
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Literal

from pydantic import Field

from ecusum_fast.calibration.fitting import Fitting, fit, healthy_needed
from ecusum_fast.errors import UsageError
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
Healthy = Literal["correct", "finished"]


class CannotCalibrate(UsageError):
    """There are too few other items, or too few healthy traces of them."""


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
            raise CannotCalibrate(
                f"calibration needs at least {needed} {healthy} traces, and {counts[healthy]} of "
                f"{len(outcomes)} are. Raise auto_calibration.items or sampling.max_new_tokens."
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


def fitted_on_prompts(
    recipe: Recipe,
    prompts: list[list[int]],
    decode: Callable[[Recipe, list[list[int]], list[str]], Iterable[Trace]],
    may_guess: bool,
) -> Detector:
    """`decode` takes a recipe, prompts and their item ids."""
    try:
        if len(prompts) < (needed := healthy_needed(recipe.detector)):
            raise CannotCalibrate(
                f"calibration needs at least {needed} calibration_prompts besides the prompts "
                f"themselves, and there are {len(prompts)}."
            )
        sampling = recipe.sampling.changed(n=1)
        plain = Recipe(sampling=sampling, policy=Vanilla(), reasoning=recipe.reasoning)
        traces = decode(plain, prompts, list(map(str, range(len(prompts)))))
        return fitted_on(sorted(traces, key=lambda t: t.index), recipe.detector, recipe.score)
    except CannotCalibrate as reason:
        if not may_guess:
            raise
        return guessed(recipe.detector, recipe.sampling.max_new_tokens, reason)
