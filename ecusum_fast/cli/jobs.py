"""From a Hydra config to a finished run."""

import logging
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from ecusum_fast.cli.cells import Cell, planned_cell
from ecusum_fast.cli.sweeps import varies_control
from ecusum_fast.control.calibration.automatic import AUTO
from ecusum_fast.control.calibration.bounds import Promise, tokenizer_fingerprint
from ecusum_fast.control.calibration.file import Calibration, Origin
from ecusum_fast.control.calibration.lots import with_lots
from ecusum_fast.engine.models import hub
from ecusum_fast.errors import UsageError, unknown
from ecusum_fast.evaluation.analysis.sweep import write_cells
from ecusum_fast.evaluation.jobs import folder
from ecusum_fast.evaluation.jobs.executors import require_keepable_job
from ecusum_fast.evaluation.jobs.false_alarms import warn_of_false_alarms
from ecusum_fast.evaluation.jobs.held_out import AutoCalibration
from ecusum_fast.evaluation.jobs.job import Job
from ecusum_fast.evaluation.jobs.rescue_settings import RescueSettings
from ecusum_fast.evaluation.jobs.resuming import as_begun
from ecusum_fast.evaluation.jobs.run import run_job
from ecusum_fast.evaluation.jobs.second_pass import check_second_model
from ecusum_fast.evaluation.jobs.sharing import SHARED, vanilla_folder
from ecusum_fast.evaluation.jobs.summary import METRICS
from ecusum_fast.evaluation.jobs.tags import check_tags, vocabulary_alone
from ecusum_fast.evaluation.study.plan import Study
from ecusum_fast.monitor.detectors import Detector, ECusum, Random
from ecusum_fast.policies import ECusumPolicy, Vanilla
from ecusum_fast.settings import ModelSettings
from ecusum_fast.settings.base import Settings
from ecusum_fast.settings.presets import CHECKPOINT, resolve_sampling
from ecusum_fast.traces.storage import configs
from ecusum_fast.traces.store import TraceStore

logger = logging.getLogger(__name__)

_NAMES_CONTROL = re.compile(r"\+*(policy\.|detector[.=])")
_TIMINGS = {"decode_seconds": "minimize", "tokens_per_second": "maximize"}
OBJECTIVES = dict.fromkeys(METRICS, "minimize") | {"accuracy": "maximize"} | _TIMINGS


class _Sharing(Settings):
    reuse: bool


def with_checkpoint_sampling(config: dict[str, Any]) -> dict[str, Any]:
    def read() -> dict[str, Any] | None:
        model = ModelSettings.parse(config["model"], "model")
        try:
            hub.locate(model)
        except UsageError:
            if CHECKPOINT in config["sampling"].values():
                raise
            return None  # Loading the model will say so, once the other settings are checked.
        return hub.load_generation_config(model)

    return config | {"sampling": resolve_sampling(config["sampling"], read)}


def _take_prompts(config: dict[str, Any]) -> None:
    if (file := config.pop("prompts", None)) is not None:
        config["data"]["path"] = file
    has_data = config["data"]["name"] != "file" or config["data"]["path"] is not None
    if (config["prompt"] not in (None, [])) == has_data:
        raise UsageError("`generate` needs exactly one of prompt=TEXT, prompts=FILE and data=NAME")


def _papers_policy(config: dict[str, Any]) -> ECusumPolicy:
    """Return the policy that the keys of `policy=auto` stand for once a control is named."""
    keys = {key: value for key, value in config["policy"].items() if key != "_target_"}
    return ECusumPolicy.parse(keys, "policy")


def names_control(config: dict[str, Any], overrides: Sequence[str]) -> bool:
    """Tell whether a policy, a detector, one of their keys or a calibration was asked for.

    A config of the user's own has no overrides, so its values are compared with the defaults.
    """
    if any(_NAMES_CONTROL.match(override) for override in overrides):
        return True
    if config["policy"].get("_target_") != AUTO or config["calibration"] is not None:
        return True
    given = _papers_policy(config), Detector.build(config["detector"], "detector")
    return given != (ECusumPolicy(), ECusum())


class Parsed(NamedTuple):
    job: Job
    may_reuse: bool  # take tokens from a vanilla run, which a timed job may not
    automatic: AutoCalibration | None
    calibration: Calibration | None = None  # the file that was named
    promise: Promise | None = None  # of that file


def _with_calibration(job: Job, calibration: Calibration) -> tuple[Job, Promise]:
    def tokenizer() -> str | None:  # A cluster has files of its own.
        return None if job.executor.address else tokenizer_fingerprint(vocabulary_alone(job).encode)

    made = job.model.path, job.precision, job.sampling, job.reasoning, job.engine.kv_dtype
    server = None
    if job.remote.url:
        from ecusum_fast.remote.engine import served_model

        server = served_model(job.remote)
    return calibration.use(job, Origin.of(*made, server), tokenizer)


def _with_its_parts(job: Job, in_sweep: bool) -> Job:
    """Give alarms by lot their lots. In a sweep, `rescue` is for those cells alone that rescue."""
    if job.rescue != RescueSettings() and not job.rescues:
        if not in_sweep:
            raise UsageError("the keys of `rescue` act only under control=rescue: add that")
        job = job.changed(rescue=RescueSettings())
    return job.changed(detector=with_lots(job.detector))


def parse_job(
    command: str, config: dict[str, Any], overrides: Sequence[str], sweep: Path | None
) -> Parsed:
    config = with_checkpoint_sampling(config)
    if (objective := config.pop("objective", "accuracy")) not in OBJECTIVES:
        raise unknown("objective", objective, OBJECTIVES)
    if command == "generate":
        _take_prompts(config)
    if config["policy"].get("_target_") == AUTO:
        config["policy"] = _papers_policy(config) if names_control(config, overrides) else Vanilla()
    source, sharing = config.pop("calibration"), _Sharing.take(config)
    automatic = AutoCalibration.parse(config.pop("auto_calibration", {}), "auto_calibration")
    job = _with_its_parts(Job.parse({**config, "command": command}), in_sweep=sweep is not None)
    if source == AUTO and isinstance(job.detector, Random):
        source = None  # A control has asked for it, and lots have no threshold to fit.
    if source is None and job.monitor:
        job.detector.require_ready()
    if any("\\n" in string for string in job.sampling.stop):
        logger.warning(
            "sampling.stop holds a backslash and an n. For a line break, put a real one between "
            "the quotes, as bash's $'...' does"
        )
    if sweep:  # All of its cells take the same values, those not yet begun too.
        job = as_begun(job, *sweep.glob("[0-9]*"), *sweep.glob(f"{SHARED}/*"))
    may_reuse = sharing.reuse and objective not in _TIMINGS
    if source not in (None, AUTO):
        job, promise = _with_calibration(job, calibration := Calibration(str(source)))
        return Parsed(job, may_reuse, None, calibration, promise)
    if source is None and job.exit.needs_calibration:
        return Parsed(job, may_reuse, automatic.changed(fits_alarm=False))
    return Parsed(job, may_reuse, automatic if source == AUTO else None)


@contextmanager
def _without_warnings() -> Iterator[None]:
    """The job itself will give them."""
    logging.disable(logging.WARNING)
    try:
        yield
    finally:
        logging.disable(logging.NOTSET)


class Preflight:
    """Finds what would stop a job, short of loading its model. `cells` gathers the jobs."""

    def __init__(self) -> None:
        self.cells: list[Cell] = []
        self.wants_plain_scores = False
        self._checked: set[Any] = set()

    def check(self, config: dict[str, Any], overrides: Sequence[str], sweep: Path) -> None:
        if (command := config.pop("command")) == "serve":
            raise UsageError("`serve` runs one server, so it takes no -m")
        with _without_warnings():
            if command == "audit":
                return  # It checks its own candidates, and may have no model.
            if command == "study":
                job, automatic = Study.from_config(with_checkpoint_sampling(config)).job, None
            else:
                job, _, automatic, *_ = parse_job(command, config, overrides, sweep)
            if job.executor.address is None:  # A cluster's nodes may have folders of their own.
                hub.locate(job.model)
            needs = job.model, job.reasoning.tags, job.reasoning.budget is None
            if needs not in self._checked:
                check_tags(job)
                self._checked.add(needs)
            require_keepable_job(job)
            check_second_model(job)
            self.wants_plain_scores |= job.measures_plain and command != "study"
        cell = planned_cell(job, automatic)  # It reads the problems, once for all the jobs.
        self.cells += [cell] if command != "study" else []
        if automatic and automatic.otherwise == "refuse":
            automatic.plan(job)


def run_from_config(
    command: str, config: dict[str, Any], out: Path, overrides: Sequence[str], sweep: Path | None
) -> dict[str, Any]:
    job, may_reuse, automatic, _, promise = parse_job(command, config, overrides, sweep)
    check_tags(job := as_begun(job, out))
    if automatic:
        if not (out / configs.SUMMARY).exists():
            require_keepable_job(job)
            check_second_model(job)
        job = automatic.calibrated(job, out, sweep)
        promise = Calibration(out / folder.CALIBRATION).promise(job, [])
    reuses = sweep and may_reuse and varies_control(sweep) and not job.vote.is_on
    shared = vanilla_folder(sweep, job) if sweep and reuses else None
    summary = run_job(job, out, shared, promise=promise)
    vanilla = out if job.policy.name == "vanilla" else shared
    if vanilla and not isinstance(job.detector, Random):
        warn_of_false_alarms(TraceStore(out).outcomes(), TraceStore(vanilla).outcomes(), job)
    if sweep:
        write_cells(sweep)
    for name, problem in summary["fallbacks"].items():
        logger.error("%s failed its check, so this run fell back: %s", name, problem)
    if summary["errors"] == summary["n"]:
        raise UsageError(f"every sequence failed, for the reasons above. The traces are in {out}.")
    logger.info("Saved in %s", out)
    return summary
