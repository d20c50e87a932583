"""Fit a detector's baseline and threshold."""

from pathlib import Path
from typing import Any

from pydantic import Field

from ecusum_fast.analysis.calibration_file import NAME, calibrate
from ecusum_fast.analysis.corpus import Corpus, CorpusSettings
from ecusum_fast.cli.display import note_missing_entropy, print_table
from ecusum_fast.monitor.calibration import Fitting
from ecusum_fast.monitor.detectors import Detector
from ecusum_fast.settings import Settings


class _Validation(Settings):
    splits: int = Field(ge=0)


def run(config: dict[str, Any], out: Path) -> None:
    detector = Detector.build(config.pop("detector"), "detector")
    corpus, fitting = Corpus(CorpusSettings.take(config), detector), Fitting.take(config)
    result = calibrate(corpus, fitting, out, _Validation.parse(config).splits)
    keys = "method", "detector", "mu0", "lambda", "tau", "n", "healthy", "threshold_traces"
    print_table([{key: result[key] for key in keys}])
    if checked := result["validation"]:
        names = {"detector": detector.name, "length_baseline": "length cap"}
        print(f"Means over {checked['splits']} random splits:")
        print_table([{"detector": name, **checked[key]} for key, name in names.items()])
    note_missing_entropy(corpus.has_entropy)
    print(f"Use it with calibration={out / NAME}")
