"""Fit a detector and an exit on a corpus, and write its `calibration.json`."""

import logging
import math
from pathlib import Path
from typing import Any

from ecusum_fast.control.calibration.corpus import Corpus
from ecusum_fast.control.calibration.exits.replay import Alarm, Replay
from ecusum_fast.control.calibration.exits.section import fitted_section
from ecusum_fast.control.calibration.exits.validation import validate as validate_exit
from ecusum_fast.control.calibration.file import NAME, calibration_values
from ecusum_fast.control.calibration.fitting import Fitting, distributions, fit, length_cap
from ecusum_fast.control.calibration.validation import validate
from ecusum_fast.errors import UsageError
from ecusum_fast.monitor.detectors import Random
from ecusum_fast.monitor.quality import Labelled
from ecusum_fast.traces.storage.formats import write_document

logger = logging.getLogger(__name__)


def fitted_detector(
    corpus: Corpus,
    traces: list[Labelled],
    fitting: Fitting,
    splits: int = 0,
    held_out: float | None = None,
) -> dict[str, Any]:
    """Return the keys of a file that tell of its detector."""
    detector, held_out = corpus.detector, held_out or 1 / 3
    if isinstance(detector, Random):
        raise UsageError("detector=random needs no calibration: it alarms as detector.like did")
    if fitting.method == "quantile" and not detector.needs_baseline:
        logger.warning(
            "method=quantile fits only mu0, which detector=%s never reads: use method=conformal",
            detector.name,
        )
    validation = validate(traces, detector, fitting, splits, held_out) if splits else None
    fitted = fit(traces, detector, fitting)
    cap = length_cap([trace for trace in traces if trace.healthy], detector.delta)
    return {
        **calibration_values(fitted.detector),
        **fitting.model_dump(),
        "n": len(traces),
        "healthy": sum(trace.healthy for trace in traces),
        "fit_traces": fitted.fit_traces,
        "threshold_traces": len(fitted.threshold_traces),
        **corpus.describe_for_calibration(),
        "length_cap": math.floor(cap.threshold) if cap else None,
        "validation": validation,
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
        document = {"n": len(traces), **corpus.describe_for_calibration(), "validation": None}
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
    traces = list(corpus)
    if corpus.controlled:
        raise UsageError(
            f"{corpus.controlled} of the traces in {corpus.path} had interventions, which hide how "
            "they would have gone on, so no threshold fitted on them would keep its rate. "
            "Calibrate on a run with control=vanilla."
        )
    return write_document(out / NAME, fitted(corpus, traces, fitting, splits, held_out))
