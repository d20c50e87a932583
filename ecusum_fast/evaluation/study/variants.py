"""The models that a study compares: each checkpoint at each precision that can apply to it."""

import logging
import re
from pathlib import PurePath
from typing import Any

from ecusum_fast.errors import UsageError
from ecusum_fast.evaluation.jobs.job import Job
from ecusum_fast.settings import ModelSettings, Precision

logger = logging.getLogger(__name__)


def _is_quantized(model: ModelSettings) -> bool:
    """It also refuses a checkpoint that cannot run, before any other has been decoded."""
    from ecusum_fast.engine.models import hub
    from ecusum_fast.engine.models.source import Source

    return bool(hub.find_gguf(model) or Source(model).format)


def _name(model: ModelSettings) -> str:
    parts = model.file or model.path, model.adapter
    stems = (PurePath(part).name.removesuffix(".gguf") for part in parts if part)
    return re.sub(r"[^\w.+-]", "_", "+".join(stems)).lstrip(".") or "model"


def variants(
    job: Job, precisions: list[Precision], checkpoints: list[str | dict[str, Any]]
) -> dict[str, Job]:
    """Return the vanilla job of each, by the name of its folder."""
    if job.remote.url:
        if checkpoints:
            raise UsageError("remote.url rules out checkpoints. Run a study for each server.")
        return {"remote": job}
    if not checkpoints:
        if "nf4" in precisions[1:] and _is_quantized(job.model):
            logger.info("The model is quantized already, so it does not run under precision=nf4")
            precisions = [precision for precision in precisions if precision != "nf4"]
        return {precision: job.changed(precision=precision) for precision in precisions}
    entries = [{"path": entry} if isinstance(entry, str) else dict(entry) for entry in checkpoints]
    given = [entry.pop("name", None) for entry in entries]
    models = [ModelSettings.parse(dict(job.model) | entry, "checkpoints") for entry in entries]
    names = [str(name or _name(model)) for name, model in zip(given, models, strict=True)]
    jobs: dict[str, Job] = {}
    for index, (name, model) in enumerate(zip(names, models, strict=True)):
        if not re.fullmatch(r"\w[\w.+-]*", name):
            raise UsageError(f"checkpoints: '{name}' cannot name a folder")
        own = precisions
        if _is_quantized(model) and "nf4" in own:
            logger.info("%s is quantized already, so it does not run under precision=nf4", name)
            own = [precision for precision in own if precision != "nf4"] or ["auto"]
        label = name if names.count(name) == 1 else f"{name}.{index}"
        jobs |= {f"{label}-{each}": job.changed(model=model, precision=each) for each in own}
    return jobs
