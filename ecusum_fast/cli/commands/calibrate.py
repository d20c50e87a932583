"""Fit a detector's baseline and threshold, and an exit's."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from pydantic import Field

from ecusum_fast.cli.display import note_missing_entropy, print_table, with_ranges
from ecusum_fast.cli.exits import print_fit, take_exit
from ecusum_fast.control.calibration.corpus import Corpus, CorpusSettings
from ecusum_fast.control.calibration.file import NAME
from ecusum_fast.control.calibration.fitting import Fitting
from ecusum_fast.control.calibration.writing import calibrate
from ecusum_fast.errors import UsageError
from ecusum_fast.evaluation.analysis.labels import show
from ecusum_fast.monitor.detectors import Detector
from ecusum_fast.settings.base import Settings


class _Validation(Settings):
    splits: int = Field(ge=0)
    held_out: float | None = Field(default=None, gt=0, lt=1)


def _print_detector(result: dict[str, Any]) -> None:
    keys = "method", "detector", "mu0", "lambda", "tau", "n", "healthy", "threshold_traces"
    print_table([{key: result[key] for key in keys}])
    if cap := result["length_cap"]:
        print(f"A length cap with the same false-alarm rate is {cap:,} tokens.")
    if checked := result["validation"]:
        names = {"detector": result["detector"], "length_baseline": "length cap"}
        print(f"Means over {checked['splits']} random splits, and the range of 95% of them:")
        rows = {name: with_ranges(checked[k], checked["intervals"][k]) for k, name in names.items()}
        print_table([{"detector": name, **row} for name, row in rows.items()])
        if checked["lead"] is not None:
            lead = show(
                "runaway_share_saved", {"value": checked["lead"], **checked["intervals"]["lead"]}
            )
            print(f"The lead over the length cap in runaway tokens saved is {lead}.")
    note_missing_entropy(result["has_entropy"])


def result(config: dict[str, Any], out: Path, _overrides: Sequence[str] = ()) -> dict[str, Any]:
    detector = Detector.build(config.pop("detector"), "detector")
    settings, deltas = take_exit(config)
    if len(deltas) > 1:
        raise UsageError("`calibrate` takes one exit.delta. `rescore` compares several.")
    if settings.exits and settings.tau is not None:
        raise UsageError("`calibrate` fits exit.tau. To replay a given one, use `rescore`.")
    corpus = Corpus(CorpusSettings.take(config), detector, exit=settings)
    fitting, test = Fitting.take(config), _Validation.parse(config)
    return calibrate(corpus, fitting, out, test.splits, test.held_out)


def run(config: dict[str, Any], out: Path) -> None:
    fitted = result(config, out)
    if "tau" in fitted:
        _print_detector(fitted)
    if section := fitted.get("exit"):
        print_fit(fitted)
    exit_key = f"exit={section['name']} " if section else ""
    print(f"Use it with {exit_key}calibration={out / NAME}")
