"""Check this machine's kernels against the reference."""

from pathlib import Path
from typing import Any

from ecusum_fast.engine.diagnosis import diagnose
from ecusum_fast.errors import UsageError
from ecusum_fast.settings import DecoderSettings
from ecusum_fast.versions import package_versions


def run(config: dict[str, Any], out: Path) -> None:
    settings = DecoderSettings.parse(config)
    result = diagnose(settings.device, settings.backend, settings.precision)
    checks = {
        f"check {c.name}": f"FAILED, {c.problem}" if c.problem else "ok" for c in result["checks"]
    }
    lines = package_versions() | result["facts"] | checks | result["benchmark"]
    print("```", *(f"{key}: {value}" for key, value in lines.items()), "```", sep="\n")
    if failed := [check.name for check in result["checks"] if check.problem]:
        raise UsageError(
            f"these checks failed: {', '.join(failed)}. Please report the block above."
        )
