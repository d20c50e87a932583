"""Fit a detector on a corpus, and write its `calibration.json`."""

import logging
from pathlib import Path
from typing import Any

from ecusum_fast.calibration.corpus import Corpus
from ecusum_fast.calibration.file import NAME, Calibration, calibration_values
from ecusum_fast.calibration.fitting import Fitting, distributions, fit
from ecusum_fast.calibration.validation import validate
from ecusum_fast.storage.formats import write_document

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
    fitted = fit(traces, detector, fitting)
    items = len({trace.item_id for trace in fitted.threshold_traces})
    if items < len(fitted.threshold_traces):
        logger.warning(
            "samples of one item are not exchangeable with new items, so the bound is approximate"
        )
    document = {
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
    return write_document(out / NAME, document)
