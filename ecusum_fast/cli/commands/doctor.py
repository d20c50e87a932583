"""Check this machine's kernels against the reference, and a model against transformers."""

import secrets
import time
from pathlib import Path
from typing import Any, Literal

from ecusum_fast.cli.doctor.full import diagnose_fully
from ecusum_fast.cli.doctor.quick import check_model, diagnose
from ecusum_fast.engine.models import hardware
from ecusum_fast.errors import UsageError
from ecusum_fast.evaluation.jobs.folder import sole_writer
from ecusum_fast.settings import DecoderSettings
from ecusum_fast.settings.base import Settings
from ecusum_fast.traces.storage.configs import package_versions


class _Extent(Settings):
    full: bool
    size: Literal["target", "small"]


def _run_full(settings: DecoderSettings, size: str, out: Path | None) -> None:
    device = hardware.choose_device(settings.device, settings.backend)
    if size == "target" and (device.type != "cuda" or settings.backend == "reference"):
        raise UsageError(
            f"size=target needs the Triton kernels on a GPU, and would take hours on {device}. "
            "Add size=small."
        )
    out = out or Path(f"runs/doctor-{time.strftime('%Y%m%d-%H%M%S')}-{secrets.token_hex(3)}")
    with sole_writer(out):
        findings = diagnose_fully(
            {"device": str(device), "backend": settings.backend, "size": size}, out
        )
    print(f"{findings.markdown()}\nSaved in {out}")
    if failed := "; ".join(check["name"] for check in findings.failed):
        raise UsageError(f"these checks failed: {failed}. Please report the files in {out}.")


def run(config: dict[str, Any], out: Path | None) -> None:
    extent, named = _Extent.take(config), config["model"]["path"] is not None
    settings = DecoderSettings.parse(config if named else config | {"model": {}})
    if extent.full and (named or settings.precision != "auto"):
        raise UsageError(
            "full=true runs random weights in both FP16 and NF4, so it takes no model and no "
            "precision. Check those without full=true."
        )
    if extent.full:
        return _run_full(settings, extent.size, out)
    of_model = check_model(settings) if named else None
    result = diagnose(settings.device, settings.backend, settings.precision)
    if of_model:
        result["facts"] |= of_model[0]
        result["checks"].append(of_model[1])
    checks = {
        f"check {c.name}": f"FAILED, {c.problem}" if c.problem else "ok" for c in result["checks"]
    }
    lines = package_versions() | result["facts"] | checks | result["benchmark"]
    print("```", *(f"{key}: {value}" for key, value in lines.items()), "```", sep="\n")
    if failed := [check.name for check in result["checks"] if check.problem]:
        raise UsageError(
            f"these checks failed: {', '.join(failed)}. Please report the block above."
        )
