"""The `exit` section of a calibration: how it is fitted, and the settings that it stands for."""

import logging
import math
from typing import Any

from ecusum_fast.control.calibration.exits.replay import Replay, figures, threshold
from ecusum_fast.errors import CannotCalibrate, UsageError
from ecusum_fast.policies.exits.settings import PROBING, Exit

logger = logging.getLogger(__name__)

NOTHING = 0.01  # A smaller share of the tokens is not worth any risk.


def require_probes(replay: Replay) -> None:
    if not any(trace.probes for trace in replay.taken):
        raise CannotCalibrate(
            "these traces hold no probes. Decode them with exit=record. If they were, none reached "
            "a place in open reasoning: lower exit.gap, or try exit.places=paragraph."
        )


def fitted_section(replay: Replay, settings: Exit) -> dict[str, Any]:
    """`expected` is of the very traces that it was fitted on."""
    require_probes(replay)
    tau, harms = replay.fit(settings.delta), replay.harms_by_item()
    expected = figures(replay.traces, replay.endings(tau))
    if saves_nothing := expected["tokens_saved"] < NOTHING:
        logger.warning(
            "an exit saves nothing on these traces at exit.delta=%g: %.0f%% of them exit, and the "
            "probes add %.1f%% to the tokens",
            settings.delta,
            100 * expected["exited"],
            100 * expected["probe_share"],
        )
    if settings.ending == "write_up":
        logger.warning("the bound is for exit.ending=answer: a write-up may come to another answer")
    return {
        "name": settings.name,
        "statistic": settings.rule,
        "tau": tau,
        **settings.model_dump(mode="json", include={"delta", *PROBING}),
        "items": len(harms),
        "traces": len(replay.traces),
        "unanswered": sum(trace.final.answer is None for trace in replay.traces),
        "expected": expected,
        "saves_nothing": saves_nothing,
        "harms": [[None if harm == -math.inf else harm for harm in item] for item in harms],
    }


def threshold_at(section: dict[str, Any], delta: float) -> float:
    """Rank the section's stored harms anew, for another share of changed answers."""
    try:
        harms = [[-math.inf if h is None else float(h) for h in item] for item in section["harms"]]
    except (KeyError, TypeError, ValueError):
        harms = []
    if not harms or not all(harms) or any(math.isnan(h) for item in harms for h in item):
        raise UsageError("it has no valid exit.harms, so it holds for its own exit.delta alone")
    return threshold(harms, delta)


def applied(section: dict[str, Any], settings: Exit) -> Exit:
    """An `exit.delta` other than the default is ranked anew among the stored harms."""
    if (name := section.get("name") or "probe") != settings.name:
        raise UsageError(f"it calibrates exit={name}, not {settings.name}")
    if section.get("tau") is None or isinstance(section["tau"], bool):
        raise UsageError("its exit has no tau")
    values = {key: section[key] for key in ("tau", "delta", *PROBING) if key in section}
    if name == "probe":
        values["statistic"] = statistic = section.get("statistic") or "confidence"
        if settings.statistic not in ("auto", statistic):
            raise UsageError(f"it calibrates exit.statistic={statistic}, not {settings.statistic}")
    fitted, usual = Exit.parse(dict(settings) | values, "exit"), Exit()
    if settings.delta not in (usual.delta, fitted.delta):
        tau = threshold_at(section, settings.delta)
        fitted = fitted.changed(delta=settings.delta, tau=tau)
    elif fitted.delta > settings.delta:
        logger.warning("the calibration sets exit.delta=%g", fitted.delta)
    given = (key for key in PROBING if getattr(settings, key) != getattr(usual, key))
    if replaced := [key for key in given if getattr(settings, key) != getattr(fitted, key)]:
        logger.warning("the calibration replaces exit.%s", ", exit.".join(replaced))
    return fitted


def without_a_fit(settings: Exit) -> Exit:
    """A baseline has its published threshold, and `probe` has none to guess."""
    return settings.changed(prompts="none") if settings.needs_calibration else settings


def automatic_section(
    replay: Replay, settings: Exit, may_do_without: bool
) -> dict[str, Any] | None:
    """Return the file's section for this fit, or None if the run is to go on without it."""
    try:
        section = fitted_section(replay, settings)
    except CannotCalibrate as reason:
        if not may_do_without:
            raise
        say_unfitted(settings, reason)
        return None
    saved = section["expected"]["tokens_saved"]
    logger.info("exit.tau=%.4g, expected to save %.1f%% of the tokens", section["tau"], 100 * saved)
    if section["saves_nothing"] and may_do_without and settings.needs_calibration:
        say_unfitted(settings, "it would save nothing")
        return None
    return section


def say_unfitted(settings: Exit, reason: object) -> None:
    instead = "is off" if settings.needs_calibration else "keeps its published threshold"
    logger.warning("exit=%s %s: %s", settings.name, instead, reason)
