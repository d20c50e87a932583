"""Check this machine's kernels against the reference, and a model against transformers."""

from pathlib import Path
from typing import Any

from ecusum_fast.cli.diagnosis import check_model, diagnose
from ecusum_fast.errors import UsageError
from ecusum_fast.settings import DecoderSettings
from ecusum_fast.storage.versions import package_versions


def run(config: dict[str, Any], out: Path) -> None:
    named = config["model"]["path"] is not None
    settings = DecoderSettings.parse(config if named else config | {"model": {}})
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
