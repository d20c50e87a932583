"""Replay a detector, or a grid of them, on stored traces."""

import itertools
from pathlib import Path
from typing import Any

from ecusum_fast.analysis.corpus import Corpus, CorpusSettings
from ecusum_fast.cli.display import note_missing_entropy, print_table
from ecusum_fast.errors import UsageError
from ecusum_fast.evaluation import folder
from ecusum_fast.evaluation.calibration import Calibration
from ecusum_fast.formats import write_document
from ecusum_fast.monitor.detectors import Detector
from ecusum_fast.monitor.rescoring import rescore

_AXES = "mu0", "lambda", "tau"
_SHOWN = "false_alarm_rate", "recall", "precision", "phi", "base_rate", "median_alarm_position"


def _grid(values: dict[str, Any]) -> list[Detector]:
    axes = [values[key] if isinstance(values[key], list) else [values[key]] for key in _AXES]
    if not all(axes):
        raise UsageError("a grid of detector.mu0, detector.lambda or detector.tau is empty")
    cells = (dict(zip(_AXES, cell, strict=True)) for cell in itertools.product(*axes))
    return [Detector.build(values | cell, "detector") for cell in cells]


def run(config: dict[str, Any], out: Path) -> None:
    folder.require_own(out, "rescore")
    detectors, source = _grid(config.pop("detector")), config.pop("calibration")
    calibration = None if source is None else Calibration(str(source))
    if calibration:
        if len(detectors) > 1:
            raise UsageError("calibration= sets mu0, lambda and tau, so it cannot go with a grid")
        detectors = [calibration.apply(detectors[0])]
    corpus = Corpus(CorpusSettings.parse(config), detectors[0])
    result = rescore(corpus, detectors)
    if calibration:
        calibration.warn_if_elsewhere(corpus.settings.score, corpus.origin, corpus.has_entropy)
    write_document(out / folder.SUMMARY, {"command": "rescore", **corpus.describe(), **result})

    rows = []
    for cell in result["cells"]:
        cap = cell["length_baseline"] or {}
        saved = {"tokens_saved": cell["tokens_saved"], "length_cap": cap.get("cap")}
        saved["saved_by_the_cap"] = cap.get("tokens_saved")
        rows.append({key: cell[key] for key in (*_AXES, *_SHOWN)} | saved)
    print_table(rows)
    print(
        f"{result['n']} traces, {result['healthy']} healthy. An alarm is no verdict on correctness."
    )
    note_missing_entropy(corpus.has_entropy)
