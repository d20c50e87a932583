"""Where the jobs of a sweep find the vanilla run that they share."""

from pathlib import Path

from ecusum_fast.evaluation.job import Job, comparable, digest
from ecusum_fast.storage.migration import without_implied


def vanilla_folder(sweep: Path, job: Job) -> Path:
    """Named after all that can affect a vanilla token, down to the model's files."""
    record = job.uncontrolled().record(job.items())
    # Settings that version 1 implied stay out of the name, so that its sweeps find their run.
    config = without_implied(record | {"model": comparable(record)["model"]})
    del config["executor"]
    sources = [Path(name).expanduser() for name in (job.model.path, job.model.adapter) if name]
    files = (path for source in sources for path in (source, *source.glob("*")) if path.is_file())
    stamps = sorted((path.name, path.stat().st_size, path.stat().st_mtime_ns) for path in files)
    return sweep / ".vanilla" / digest([config, stamps])
