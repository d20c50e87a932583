"""A server's life: bind, calibrate, load, answer, and on a signal finish what was begun."""

import ipaddress
import logging
import os
import socket
import tempfile
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import cast

import uvicorn

from ecusum_fast.decoder import Decoder
from ecusum_fast.errors import UsageError, first_line
from ecusum_fast.evaluation.executors import LocalExecutor, executor_for, release_executor
from ecusum_fast.evaluation.held_out import AutoCalibration
from ecusum_fast.evaluation.job import Job
from ecusum_fast.evaluation.tags import check_tags
from ecusum_fast.serving.app import make_app
from ecusum_fast.serving.keeping import keeping
from ecusum_fast.serving.orders import Desk
from ecusum_fast.serving.service import Service
from ecusum_fast.serving.settings import ServerSettings

logger = logging.getLogger(__name__)

KEY = "ECUSUM_API_KEY"


def bind(settings: ServerSettings, has_key: bool) -> socket.socket:
    """It does not listen yet, so clients are turned away while the model loads."""
    host, port = settings.host, settings.port
    try:
        *kind, _, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
        listener = socket.socket(*kind)
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        listener.bind(address)
    except (OSError, UnicodeError) as error:
        raise UsageError(f"cannot listen on host={host} port={port}: {first_line(error)}") from None
    if not has_key and not ipaddress.ip_address(address[0]).is_loopback:
        logger.warning(
            "host=%s is open to other machines, and anyone there may use it. Set %s.", host, KEY
        )
    return listener


def make_desk(decoder: Decoder, job: Job, settings: ServerSettings) -> Desk:
    runner = decoder.engine.runner
    context = min(runner.network.shape.max_positions, runner.capacity.kv_tokens)
    name = settings.name or job.model.path
    return Desk(name, job.recipe, job.prompting, settings, decoder.vocabulary, context)


def _check(job: Job, settings: ServerSettings, calibrates: bool) -> None:
    if job.executor.name != "local":
        raise UsageError("`serve` runs one engine. Start a server for each GPU.")
    if job.sampling.max_new_tokens > settings.limits.max_tokens:
        raise UsageError("sampling.max_new_tokens is above limits.max_tokens. Raise that too.")
    words_prompts = job.prompting.template or job.prompting.chat is not None
    if not calibrates and (job.data.is_given or words_prompts):
        raise UsageError(
            "a request brings its own prompt, so `serve` takes data, prompting.template and "
            "prompting.chat only for calibration=auto"
        )
    check_tags(job)


def _calibrated(job: Job, automatic: AutoCalibration, out: Path | None) -> Job:
    with tempfile.TemporaryDirectory() as scratch:
        return automatic.calibrated(job, out or Path(scratch))


def _answer(desk: Desk, service: Service, listener: socket.socket, key: str | None) -> None:
    options = {"log_level": "warning", "timeout_graceful_shutdown": desk.settings.drain_seconds}
    app = make_app(desk, service, key)
    server = uvicorn.Server(uvicorn.Config(app, lifespan="off", ws="none", **options))  # type: ignore[arg-type]
    service.on_failure = lambda: setattr(server, "should_exit", True)
    listener.listen(2048)
    host, port = listener.getsockname()[:2]
    logger.info(
        "Serving %s at http://%s:%d/v1", desk.name, f"[{host}]" if ":" in host else host, port
    )
    with suppress(KeyboardInterrupt):  # Having drained, uvicorn raises its signal again.
        server.run([listener])


def serve(
    job: Job, settings: ServerSettings, out: Path | None, automatic: AutoCalibration | None = None
) -> None:
    _check(job, settings, automatic is not None)
    key = os.environ.get(KEY, "").strip() or None
    with ExitStack() as stack:
        listener = stack.enter_context(bind(settings, key is not None))
        stack.callback(release_executor)
        job = _calibrated(job, automatic, out) if automatic else job
        decoder = cast(LocalExecutor, executor_for(job)).decoder  # A calibration has loaded it.
        decoder.vocabulary.check_template_args(job.prompting.template_args, None)
        tags = decoder.vocabulary.markup(job.reasoning.tags).describe()
        runtime = decoder.describe() | {"reasoning_tags": tags}
        keeper = stack.enter_context(keeping(job, out, runtime)) if out else None
        with Service(decoder, job.recipe, settings.limits.queue, keeper) as service:
            _answer(make_desk(decoder, job, settings), service, listener, key)
        if service.failure:
            raise service.failure
    logger.info("Stopped%s", f". The traces are in {out}." if out else "")
