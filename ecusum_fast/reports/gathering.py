"""Find what a report shows in the folders that it is given."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

from ecusum_fast.analysis.corpus import Corpus, CorpusSettings
from ecusum_fast.analysis.runs import Arm, find_runs, group_arms, name_arms
from ecusum_fast.evaluation import calibration, folder
from ecusum_fast.monitor.calibration import distributions
from ecusum_fast.monitor.detectors import ECusum

RUNS, CALIBRATIONS = "runs", "calibration"  # a study's two folders
_FIGURE_TRACES = 1000


@dataclass
class Material:
    arms: list[Arm]
    calibrations: dict[str, dict[str, Any]]


def _is_study(path: Path) -> bool:
    return (path / folder.CONFIG).exists() and folder.read_config(path).get("command") == "study"


def gather(locations: Sequence[str]) -> Material:
    material, loose = Material([], {}), []
    for path in (Path(location).expanduser() for location in locations):
        if not _is_study(path):
            loose += find_runs(path)
            continue
        config = folder.read_config(path)
        for variant in config.get("variants", config["precisions"]):
            for name in ("vanilla", *config["arms"], "samples"):
                if any((home := path / RUNS / variant / name).glob(f"*/{folder.SUMMARY}")):
                    (arm,) = group_arms(find_runs(home))
                    title = variant if config.get("checkpoints") else arm.settings["precision"]
                    arm.name = f"{title} {name}"
                    material.arms.append(arm)
        for file in sorted((path / CALIBRATIONS).rglob(calibration.NAME)):
            name = " ".join(file.parent.parts[-2:])
            material.calibrations[name] = calibration.Calibration(file).document
    material.arms += group_arms(loose)
    name_arms(material.arms)
    return material


def uncalibrated(arms: Sequence[Arm]) -> dict[str, dict[str, Any]]:
    """Without a calibration, the same figure for the first vanilla run at its own settings."""
    for arm in arms:
        if arm.settings["policy.name"] == "vanilla":
            run = arm.runs[0]
            detector = ECusum.parse(
                {k: run.config["detector"][k] for k in ("mu0", "lambda", "delta", "tau")}
            )
            healthy = "finished" if run.summary["accuracy"] is None else "correct"
            source = {"traces": str(run.path), "score": run.config["score"], "healthy": healthy}
            traces = list(islice(Corpus(CorpusSettings.parse(source), detector), _FIGURE_TRACES))
            values = {"mu0": detector.mu0, "tau": detector.threshold, "method": "not calibrated"}
            return {arm.name: values | {"distributions": distributions(traces, detector)}}
    return {}
