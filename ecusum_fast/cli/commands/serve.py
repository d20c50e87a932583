"""Answer OpenAI's chat and text completions."""

from importlib.util import find_spec
from pathlib import Path
from typing import Any

from ecusum_fast.cli.jobs import parse_job
from ecusum_fast.errors import UsageError
from ecusum_fast.serving.settings import ServerSettings


def run(config: dict[str, Any], out: Path | None) -> None:
    if not (find_spec("fastapi") and find_spec("uvicorn")):
        raise UsageError('`serve` needs its extra: pip install ".[serve]" in the checkout')
    from ecusum_fast.serving.server import serve

    settings = ServerSettings.take(config)
    job, _, automatic = parse_job(
        "serve", config | {"seed": settings.seed or 0, "reuse": False}, None
    )
    serve(job, settings, out, automatic)
