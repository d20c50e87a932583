"""Answer OpenAI's chat and text completions."""

from importlib.util import find_spec
from pathlib import Path
from typing import Any

from ecusum_fast.cli.jobs import names_control, parse_job
from ecusum_fast.cli.sweeps import task_overrides
from ecusum_fast.errors import UsageError
from ecusum_fast.serving.settings import ServerSettings


def run(config: dict[str, Any], out: Path | None) -> None:
    if not (find_spec("fastapi") and find_spec("uvicorn")):
        raise UsageError('`serve` needs its extra: pip install ".[serve]" in the checkout')
    from ecusum_fast.serving.server import serve

    settings = ServerSettings.take(config)
    config |= {"seed": settings.seed or 0, "reuse": False}
    is_named = names_control(config, task_overrides())
    job, _, automatic, calibration, promise = parse_job("serve", config, task_overrides(), None)
    serve(job, settings, out, is_named, automatic or calibration, promise)
