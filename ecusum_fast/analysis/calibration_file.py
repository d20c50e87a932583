"""Fit a detector on a corpus, and write its `calibration.json`."""

import logging
from pathlib import Path
from typing import Any

from ecusum_fast.analysis.corpus import Corpus
from ecusum_fast.evaluation.calibration import NAME, Calibration
from ecusum_fast.formats import write_document
from ecusum_fast.monitor import calibration
from ecusum_fast.monitor.calibration import Fitting

__all__ = ["NAME", "Calibration", "calibrate"]

logger = logging.getLogger(__name__)


def calibrate(corpus: Corpus, fitting: Fitting, out: Path, splits: int = 0) -> dict[str, Any]:
    traces, detector = list(corpus), corpus.detector
    fit = calibration.fit(traces, detector, fitting)
    items = len({trace.item_id for trace in fit.threshold_traces})
    if items < len(fit.threshold_traces):
        logger.warning(
            "samples of one item are not exchangeable with new items, so the bound is approximate"
        )
    values = fit.detector.model_dump(mode="json")
    document = {
        "detector": values.pop("name"),
        **{key: values.pop(key) for key in ("mu0", "lambda", "delta", "tau")},
        "detector_settings": values,
        **fitting.model_dump(),
        "n": len(traces),
        "healthy": sum(trace.healthy for trace in traces),
        "fit_traces": fit.fit_traces,
        "threshold_traces": len(fit.threshold_traces),
        **corpus.describe(),
        "validation": calibration.validate(traces, detector, fitting, splits) if splits else None,
        "distributions": calibration.distributions(traces, fit.detector),
    }
    return write_document(out / NAME, document)
