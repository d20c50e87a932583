"""Fit a detector and an exit on a corpus, and write its `calibration.json`."""

import logging
from pathlib import Path
from typing import Any

from ecusum_fast.calibration.corpus import Corpus
from ecusum_fast.calibration.exits.alarm import Alarm
from ecusum_fast.calibration.exits.replay import Replay
from ecusum_fast.calibration.exits.section import fitted_section
from ecusum_fast.calibration.exits.validation import validate as validate_exit
from ecusum_fast.calibration.file import NAME, Calibration, calibration_values
from ecusum_fast.calibration.fitting import Fitting, distributions, fit
from ecusum_fast.calibration.validation import validate
from ecusum_fast.errors import UsageError
from ecusum_fast.monitor.quality import Labelled
from ecusum_fast.storage.formats import write_document

__all__ = ["NAME", "Calibration", "calibrate"]

logger = logging.getLogger(__name__)


def fitted_detector(
    corpus: Corpus,
    traces: list[Labelled],
    fitting: Fitting,
    splits: int = 0,
    held_out: float | None = None,
) -> dict[str, Any]:
    """The keys of a file that tell of its detector."""
    detector, held_out = corpus.detector, held_out or 1 / 3
    if fitting.method == "quantile" and not detector.needs_baseline:
        logger.warning(
            "method=quantile fits only mu0, which detector=%s never reads: use method=conformal",
            detector.name,
        )
    fitted = fit(traces, detector, fitting)
    items = len({trace.item_id for trace in fitted.threshold_traces})
    if items < len(fitted.threshold_traces):
        logger.warning(
            "samples of one item are not exchangeable with new items, so the %sbound is "
            "approximate",
            "alarm's " * corpus.exit.probes,
        )
    return {
        **calibration_values(fitted.detector),
        **fitting.model_dump(),
        "n": len(traces),
        "healthy": sum(trace.healthy for trace in traces),
        "fit_traces": fitted.fit_traces,
        "threshold_traces": len(fitted.threshold_traces),
        **corpus.describe(),
        "validation": validate(traces, detector, fitting, splits, held_out) if splits else None,
        "distributions": distributions(traces, fitted.detector),
    }


def _with_an_exit(
    corpus: Corpus, traces: list[Labelled], fitting: Fitting, splits: int, held_out: float | None
) -> dict[str, Any]:
    """The exit is what was asked for, so a detector that these traces cannot fit is left out."""
    settings, alarm = corpus.exit, Alarm(corpus.detector)
    replay = Replay(corpus.recorded, settings)
    section, checked = fitted_section(replay, settings), None
    if splits:
        checked = validate_exit(
            replay, settings.delta, alarm, splits, held_out or 0.5, fitting.seed
        )
    try:
        document = fitted_detector(corpus, traces, fitting, splits, held_out)
    except UsageError as error:
        logger.warning("detector=%s is left uncalibrated: %s", corpus.detector.name, error)
        document = {"n": len(traces), **corpus.describe(), "validation": None}
    if checked:
        document["validation"] = (document["validation"] or {"splits": splits}) | {"exit": checked}
    if alarm.detector is not corpus.detector and (fitted := alarm.fit(corpus.recorded)):
        document["alarm"] = calibration_values(fitted)
    return document | {"exit": section}


def calibrate(
    corpus: Corpus, fitting: Fitting, out: Path, splits: int = 0, held_out: float | None = None
) -> dict[str, Any]:
    """Each split holds out a third of the items for a detector, and half for an exit."""
    fitted = _with_an_exit if corpus.exit.exits else fitted_detector
    return write_document(out / NAME, fitted(corpus, list(corpus), fitting, splits, held_out))
