"""Finished runs on disk, and arms: runs that differ only in their seed."""

import logging
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from ecusum_fast.control.votes import Vote
from ecusum_fast.errors import UsageError
from ecusum_fast.evaluation.jobs.folder import TABLE
from ecusum_fast.evaluation.jobs.job import CONTROL_KEYS, comparable, flatten
from ecusum_fast.evaluation.jobs.sharing import SHARED
from ecusum_fast.evaluation.jobs.voted import winners
from ecusum_fast.monitor.detectors import BUILT_IN, Detector
from ecusum_fast.tasks.grading.grader import Extraction
from ecusum_fast.traces.schema import Outcome
from ecusum_fast.traces.storage import configs
from ecusum_fast.traces.storage.formats import read_document
from ecusum_fast.traces.store import open_store

logger = logging.getLogger(__name__)

_NO_SETTING = [
    "seed",
    "items_digest",
    "format_version",
    "command",
    "data.path",
    "rules",
    "regraded",
    "plain_scores",
    TABLE,
    *(
        f"remote.{key}"
        for key in ("kind", "concurrency", "timeout", "retries", "entropy", "seeded")
    ),
]


class GradedBy(NamedTuple):
    """The rules behind a run's grades. `grader` is None where the grades came with the traces."""

    grader: str | None
    extraction: Extraction
    version: int | None  # The careful rule changes with the format version.

    @classmethod
    def of(cls, grader: str | None, extraction: Extraction, version: int) -> "GradedBy":
        return cls(grader, extraction, version if extraction == "careful" else None)


class Run:
    def __init__(self, path: Path) -> None:
        self.path, self.config = path, configs.read_config(path)
        self.summary = read_document(path / configs.SUMMARY)
        data = self.config["data"]  # A summary of format version 1 does not name its grader.
        grader = self.summary.get("grader", "choice" if data["name"] == "gpqa" else data["grader"])
        self.graded_by = GradedBy.of(grader, data["extraction"], self.config["format_version"])
        self.vote = Vote.parse(self.config["vote"], "vote")
        self.is_graded = self.summary.get("vote", self.summary)["accuracy"] is not None or bool(
            self.summary.get("grading_errors")
        )

    def leave_out_probes(self) -> None:
        """Make a run that only recorded probes the vanilla run that it holds, in memory."""
        self.samples = [
            replace(o, generated_tokens=o.generated_tokens - (o.probe_tokens or 0), probe_tokens=0)
            for o in self.samples
        ]
        self.config["exit"] = {"name": "none"}
        self.summary["timing_reuses_work"] = True  # Its time is not that of a vanilla run.

    @property
    def server(self) -> str | None:
        """Name the model and the address of the other engine that decoded it, if one did."""
        served = self.summary.get("remote")
        return served and f"{served['model']} at {self.config['remote']['url']}"

    @cached_property
    def samples(self) -> list[Outcome]:
        return open_store(self.path).outcomes()

    @property
    def outcomes(self) -> list[Outcome]:
        """Return what is compared: the samples, or under a vote each item's winner."""
        return winners(self.samples) if self.vote.is_on else self.samples

    @cached_property
    def detector(self) -> Detector | None:
        return self.detector_under({})

    def detector_under(self, changes: dict[str, Any]) -> Detector | None:
        """Return the detector under a trace's `changes`, or None rather than import a user's."""
        own = {k.removeprefix("detector."): v for k, v in changes.items() if "detector." in k}
        values = own if "_target_" in own else self.config["detector"] | own
        target = values.pop("_target_", "")
        kinds = (type(each) for each in BUILT_IN.values() if each.describe()["_target_"] == target)
        return next((kind.parse(values) for kind in kinds), None)

    @cached_property
    def settings(self) -> dict[str, Any]:
        """Return flat settings, without those in which repeats of an experiment may differ."""
        flat = flatten(comparable(self.config)) | {"precision": self.summary["precision"]}
        if "policy.marker" in flat:  # Under version 1's rules it was injected anywhere.
            flat["policy.boundaries"] = self.config["rules"] > 1
        if flat.get("policy.fallback") or flat["policy.name"] in ("terminate", "early_exit"):
            flat["policy.spares_replies"] = self.config["rules"] > 2
        return {k: v for k, v in flat.items() if k not in _NO_SETTING and "_target_" not in k}


def find_runs(location: str | Path) -> list[Run]:
    """The run in a folder, or the finished runs below a sweep's or a study's."""
    path = Path(location).expanduser()
    if not path.is_dir():
        raise UsageError(f"there is no folder '{location}'")
    if (path / "traces").is_dir():
        if not (path / configs.SUMMARY).exists():
            raise UsageError(f"the run in '{path}' is unfinished: repeat its command to finish it")
        return [Run(path)]
    runs = []
    below = (traces.parent for traces in path.rglob("traces") if traces.is_dir())
    for child in sorted(below, key=lambda p: [part.zfill(12) for part in p.parts]):
        if any(part.startswith(".") for part in child.relative_to(path).parts):
            continue
        if (child / configs.SUMMARY).exists():
            runs.append(Run(child))
        else:
            logger.warning("leaving out the unfinished run in %s", child)
    if not runs:
        raise UsageError(f"there is no finished run in '{location}'")
    return runs


def shared_baselines(sweep: Path, cells: Sequence[Run]) -> list[Run]:
    """Return the vanilla runs that a sweep decoded for its cells, unless a cell is that run."""

    def drawing(run: Run) -> list[Any]:
        keys = "items_digest", "seed", "model", "precision", "sampling", "prompting", "remote"
        return [*map(run.config.get, keys), run.config["engine"]["kv_dtype"]]

    plain = [drawing(cell) for cell in cells if Arm([cell]).is_plain]
    lacking = [drawing(cell) for cell in cells if drawing(cell) not in plain]
    baselines = []
    for summary in sorted(sweep.glob(f"{SHARED}/*/{configs.SUMMARY}")):
        run = Run(summary.parent)
        if drawing(run) in lacking and run.config["reasoning"]["budget"] is None:
            lacking = [each for each in lacking if each != drawing(run)]
            if run.config["exit"]["name"] != "none":
                run.leave_out_probes()
            baselines.append(run)
    return baselines


@dataclass
class Arm:
    runs: list[Run]  # in the order of their seeds
    name: str = ""

    @property
    def settings(self) -> dict[str, Any]:
        return self.runs[0].settings

    @property
    def model(self) -> tuple[Any, ...]:
        """Return what tells its weights and its cache from another arm's, as a key."""
        keys = "path", "revision", "file", "adapter"
        weights = (self.settings[f"model.{key}"] for key in keys)
        return *weights, self.settings["engine.kv_dtype"], self.runs[0].server

    @property
    def sampling(self) -> str:
        """Return its sampling settings, as a key."""
        return repr(sorted(self.runs[0].config["sampling"].items()))

    @property
    def is_shared_baseline(self) -> bool:
        return self.runs[0].path.parent.name == SHARED

    @property
    def is_plain(self) -> bool:
        """Tell whether nothing intervenes in it, and no probe adds to its cost."""
        return self._control == ("vanilla", None, "none") and not self.runs[0].vote.is_on

    @property
    def outcomes_per_item(self) -> int:
        return 1 if self.runs[0].vote.is_on else self.settings["sampling.n"]

    @property
    def only_records(self) -> bool:
        return self._control == ("vanilla", None, "record")

    @property
    def _control(self) -> tuple[Any, ...]:
        return tuple(self.settings[k] for k in ("policy.name", "reasoning.budget", "exit.name"))

    @property
    def outcomes(self) -> list[Outcome]:
        return [outcome for run in self.runs for outcome in run.outcomes]


def group_arms(runs: Iterable[Run]) -> list[Arm]:
    arms: list[Arm] = []
    for run in runs:
        for arm in arms:
            seeds = [other.config["seed"] for other in arm.runs]
            if arm.settings == run.settings and run.config["seed"] not in seeds:
                arm.runs = sorted([*arm.runs, run], key=lambda member: member.config["seed"])
                break
        else:
            arms.append(Arm([run]))
    return arms


def differing_settings(settings: Sequence[dict[str, Any]]) -> list[str]:
    """List the keys that differ. Those of a policy, detector or exit count among its own runs."""

    def differs(key: str) -> bool:
        group, _, field = key.partition(".")
        group = "policy" if group == "rescue" else group
        own = group in ("policy", "detector", "exit", "vote") and field != "name"
        seen: dict[Any, Any] = {}
        pairs = ((each[f"{group}.name"] if own else None, each.get(key)) for each in settings)
        return any(seen.setdefault(scope, value) != value for scope, value in pairs)

    return list(filter(differs, dict.fromkeys(key for each in settings for key in each)))


def name_arms(arms: Sequence[Arm]) -> None:
    """A study's own name for an arm, or else its policy and what else sets it apart."""
    own = [arm.settings for arm in arms if not arm.is_shared_baseline]
    keys = [key for key in differing_settings(own) if key != "policy.name"]
    pairs = {(arm.settings["policy.name"], arm.settings["detector.name"]) for arm in arms}
    if len(pairs) == len(dict(pairs)):  # The policy tells the detector.
        keys = [key for key in keys if key != "detector.name"]
    for arm in arms:
        values = [(k, arm.settings[k]) for k in keys if k in arm.settings]
        if arm.is_shared_baseline:
            values = [(k, v) for k, v in values if not k.startswith(CONTROL_KEYS)]
        parts = [f"{k}={v:.4g}" if isinstance(v, float) else f"{k}={v}" for k, v in values]
        arm.name = arm.name or " ".join([arm.settings["policy.name"], *parts])
    names = [arm.name for arm in arms]
    for arm in arms:
        if names.count(arm.name) > 1:
            arm.name += f" ({arm.runs[0].path})"


def checked_names(given: Sequence[str] | None, defaults: Sequence[str]) -> list[str]:
    """Return the user's `names`, which must be one for each default, or else the defaults."""
    if given is None:
        return list(defaults)
    if len(given) != len(defaults) or len(set(given)) < len(given) or not all(given):
        raise UsageError(
            f"names must hold {len(defaults)} different names, for these in turn: "
            f"{'; '.join(defaults)}"
        )
    return list(given)


def rename_arms(arms: Sequence[Arm], names: Sequence[str] | None) -> None:
    for arm, name in zip(arms, checked_names(names, [arm.name for arm in arms]), strict=True):
        arm.name = name
