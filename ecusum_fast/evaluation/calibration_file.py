"""Fit a detector on a corpus, and write its `calibration.json`."""

import logging
from pathlib import Path
from typing import Any

from ecusum_fast.calibrations import NAME, Calibration, calibration_values
from ecusum_fast.evaluation.corpus import Corpus
from ecusum_fast.formats import write_document
from ecusum_fast.monitor import calibration
from ecusum_fast.monitor.calibration import Fitting
from ecusum_fast.monitor.validation import validate

__all__ = ["NAME", "Calibration", "calibrate"]

logger = logging.getLogger(__name__)


def calibrate(
    corpus: Corpus, fitting: Fitting, out: Path, splits: int = 0, held_out: float = 1 / 3
) -> dict[str, Any]:
    traces, detector = list(corpus), corpus.detector
    if fitting.method == "quantile" and not detector.needs_baseline:
        logger.warning(
            "method=quantile fits only mu0, which detector=%s never reads: use method=conformal",
            detector.name,
        )
    fit = calibration.fit(traces, detector, fitting)
    items = len({trace.item_id for trace in fit.threshold_traces})
    if items < len(fit.threshold_traces):
        logger.warning(
            "samples of one item are not exchangeable with new items, so the bound is approximate"
        )
    document = {
        **calibration_values(fit.detector),
        **fitting.model_dump(),
        "n": len(traces),
        "healthy": sum(trace.healthy for trace in traces),
        "fit_traces": fit.fit_traces,
        "threshold_traces": len(fit.threshold_traces),
        **corpus.describe(),
        "validation": validate(traces, detector, fitting, splits, held_out) if splits else None,
        "distributions": calibration.distributions(traces, fit.detector),
    }
    return write_document(out / NAME, document)
