"""Where the jobs of a sweep find the vanilla run that they share."""

from pathlib import Path

from ecusum_fast.evaluation.jobs import folder
from ecusum_fast.evaluation.jobs.job import RULES, Job, comparable, digest
from ecusum_fast.traces.storage import configs

SHARED = ".vanilla"
_WANTS_PLAIN = ".plain_scores"  # a file in it, once any cell needs them


def want_plain_scores(sweep: Path) -> None:
    """Make the vanilla runs to come measure them, so that every cell can share one."""
    (sweep / SHARED).mkdir(parents=True, exist_ok=True)
    (sweep / SHARED / _WANTS_PLAIN).touch()


def shared_job(vanilla: Job, home: Path) -> Job:
    """Return the vanilla job as it is decoded for all cells, in a folder below `home`."""
    is_wanted = (home / _WANTS_PLAIN).exists() and not vanilla.remote.url
    return vanilla.changed(plain_scores=True) if is_wanted else vanilla


def vanilla_folder(sweep: Path, job: Job) -> Path:
    """Return a folder named after all that can affect a vanilla token, down to the model's files.

    A run that an earlier release began has another name, and is found by its settings.
    """
    config = comparable(shared_job(job.uncontrolled(), sweep / SHARED).record(job.items()))
    del config["executor"]
    sources = [Path(name).expanduser() for name in (job.model.path, job.model.adapter) if name]
    files = (path for source in sources for path in (source, *source.glob("*")) if path.is_file())
    stamps = sorted((path.name, path.stat().st_size, path.stat().st_mtime_ns) for path in files)
    for file in sorted(sweep.glob(f"{SHARED}/*/{configs.CONFIG}")):
        stored = configs.read_config(file.parent)
        unchanged_since = all(changed <= file.stat().st_mtime_ns for *_, changed in stamps)
        alike = not folder.differences(comparable(stored), config)
        if stored["rules"] < RULES and unchanged_since and alike:
            return file.parent
    return sweep / SHARED / digest([config, stamps])
