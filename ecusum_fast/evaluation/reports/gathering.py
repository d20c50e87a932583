"""Find what a report shows in the folders that it is given."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import Any

from ecusum_fast.control.calibration.corpus import Corpus, CorpusSettings
from ecusum_fast.control.calibration.file import NAME, Calibration
from ecusum_fast.control.calibration.fitting import distributions
from ecusum_fast.errors import CannotCalibrate, UsageError
from ecusum_fast.evaluation.analysis import runs
from ecusum_fast.evaluation.analysis.exits import exit_curves
from ecusum_fast.evaluation.analysis.remedies import compare_remedies
from ecusum_fast.evaluation.divergence import store as divergence
from ecusum_fast.evaluation.jobs import folder
from ecusum_fast.monitor.detectors import Detector, Redundancy
from ecusum_fast.monitor.quality import Labelled
from ecusum_fast.monitor.rescoring import rescore
from ecusum_fast.policies.exits.settings import Exit
from ecusum_fast.traces.storage import configs
from ecusum_fast.traces.storage.formats import read_document

logger = logging.getLogger(__name__)

RUNS, CALIBRATIONS = "runs", "calibration"  # a study's two folders
_FIGURE_TRACES = 1000


@dataclass
class Material:
    arms: list[runs.Arm]
    calibrations: dict[str, dict[str, Any]]
    rescorings: dict[str, dict[str, Any]] = field(default_factory=dict)  # summaries, by folder
    divergences: dict[str, dict[str, Any]] = field(default_factory=dict)
    has_study: bool = False
    remedies: dict[str, list[dict[str, Any]]] = field(default_factory=dict)  # by a study's model

    @cached_property
    def exits(self) -> dict[str, dict[str, Any]]:
        """Return the curves of each `rescore` that has any, or else of each recording run."""
        given = {name: s["exit"] for name, s in self.rescorings.items() if s.get("exit")}
        recorded = (arm for arm in self.arms if arm.only_records and not given)
        return given | {arm.name: curves for arm in recorded if (curves := _curves(arm))}


def _curves(arm: runs.Arm) -> dict[str, Any] | None:
    traces = []
    for run in arm.runs:
        corpus = Corpus(CorpusSettings(traces=str(run.path)), Redundancy(), exit=Exit(name="probe"))
        if list(corpus):
            traces += corpus.recorded
    try:
        return exit_curves(traces, corpus.exit)
    except CannotCalibrate as reason:
        logger.warning("%s gets no curves of exits: %s", arm.name, reason)
        return None


def _is_study(path: Path) -> bool:
    return (path / configs.CONFIG).exists() and configs.read_config(path).get("command") == "study"


def _rescorings(path: Path) -> dict[str, dict[str, Any]]:
    """Return the summary of a `rescore`, or those of a sweep of them."""
    files = path / configs.SUMMARY, *sorted(path.glob(f"*/{configs.SUMMARY}"))
    alone = (file for file in files if file.exists() and not (file.parent / "traces").is_dir())
    summaries = {str(file.parent): read_document(file) for file in alone}
    found = {
        name: s
        for name, s in summaries.items()
        if s.get("command") == "rescore" and "vote" not in s and "rescue" not in s
    }
    for name in [name for name, summary in found.items() if "savings" not in summary]:
        logger.warning("%s has no curves yet: repeat its `rescore` to draw them", name)
        del found[name]
    return found


def _divergences(path: Path) -> dict[str, dict[str, Any]]:
    files = sorted(path.rglob(divergence.NAME))
    if not files and divergence.Positions(path).files:
        raise UsageError(
            f"the divergence in '{path}' is unfinished: repeat its command to finish it"
        )
    documents = {str(file.parent): read_document(file) for file in files}
    return {name: d for name, d in documents.items() if d.get("command") == "divergence"}


def _add_study_arms(material: Material, home: Path, config: dict[str, Any]) -> None:
    """Add the finished arms of one of a study's models, whose runs are below `home`."""
    named: dict[str, runs.Arm] = {}
    for name in "vanilla", *config["arms"], "samples":
        if any((home / name).glob(f"*/{configs.SUMMARY}")):
            (named[name],) = runs.group_arms(runs.find_runs(home / name))
    if not named:
        return
    precision = next(iter(named.values())).settings["precision"]
    title = home.name if config.get("checkpoints") else precision
    for name, arm in named.items():
        is_second = (config["arms"].get(name) or {}).get("second_model")
        arm.name = f"{name} of {title}" if is_second else f"{title} {name}"
    material.arms += named.values()
    if "vanilla" in named and (rows := compare_remedies(named, config["arms"])):
        material.remedies[title] = rows


def gather(locations: Sequence[str], names: Sequence[str] | None = None) -> Material:
    material, loose = Material([], {}), []
    for path in (Path(location).expanduser() for location in locations):
        material.divergences |= (compared := _divergences(path))
        if not _is_study(path):
            material.rescorings |= (found := _rescorings(path))
            if not (found or compared) or any(path.rglob("traces/*.parquet")):
                cells = runs.find_runs(path)
                loose += [*runs.shared_baselines(path, cells), *cells]
            continue
        config, material.has_study = configs.read_config(path), True
        for variant in config.get("variants", config["precisions"]):
            _add_study_arms(material, path / RUNS / variant, config)
        for file in sorted((path / CALIBRATIONS).rglob(NAME)):
            name = " ".join(file.parent.parts[-2:])
            material.calibrations[name] = Calibration(file).document
    material.arms += (arms := runs.group_arms(loose))
    runs.name_arms(material.arms)
    runs.rename_arms(material.arms, names)
    for arm in arms:
        file = arm.runs[0].path / folder.CALIBRATION / NAME
        if file.exists() and "distributions" in (document := read_document(file)):
            material.calibrations[arm.name] = document
    return material


def _vanillas(arms: Sequence[runs.Arm]) -> list[runs.Arm]:
    """Return the first uncontrolled arm of each model, precision and way of sampling."""
    firsts: dict[Any, runs.Arm] = {}
    for arm in arms:
        if arm.is_plain or arm.only_records:
            firsts.setdefault((arm.model, arm.settings["precision"], arm.sampling), arm)
    return [*firsts.values()]


def _scored(run: runs.Run, detector: Detector) -> list[Labelled]:
    healthy = "correct" if run.is_graded else "finished"
    source = {"traces": str(run.path), "score": run.config["score"], "healthy": healthy}
    return list(islice(Corpus(CorpusSettings.parse(source), detector), _FIGURE_TRACES))


def uncalibrated(arms: Sequence[runs.Arm]) -> dict[str, dict[str, Any]]:
    """Without a calibration, return the same figure for each vanilla run at its own settings."""
    return {
        arm.name: {"mu0": detector.mu0, "tau": detector.threshold, "method": "not calibrated"}
        | {"distributions": distributions(_scored(arm.runs[0], detector), detector)}
        for arm in _vanillas(arms)
        if (detector := arm.runs[0].detector) and not detector.objection
    }


def unrescored(arms: Sequence[runs.Arm]) -> dict[str, dict[str, Any]]:
    """Without a `rescore`, return what `redundancy` would buy on each vanilla run."""
    return {
        arm.name: rescore(_scored(arm.runs[0], Redundancy()), [Redundancy()])
        for arm in _vanillas(arms)
    }
