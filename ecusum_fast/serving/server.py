"""A server's life: bind, calibrate, load, answer, and on a signal finish what was begun."""

import asyncio
import ipaddress
import logging
import math
import os
import socket
import tempfile
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, cast

import uvicorn

from ecusum_fast.control.calibration.bounds import Promise
from ecusum_fast.control.calibration.file import Calibration
from ecusum_fast.decoder import Decoder
from ecusum_fast.errors import UsageError, first_line
from ecusum_fast.evaluation.jobs.executors import (
    LocalExecutor,
    executor_for,
    release_executor,
    require_keepable_job,
)
from ecusum_fast.evaluation.jobs.folder import CALIBRATION
from ecusum_fast.evaluation.jobs.held_out import AutoCalibration
from ecusum_fast.evaluation.jobs.job import Job
from ecusum_fast.evaluation.jobs.records import describe_control
from ecusum_fast.evaluation.jobs.resuming import as_begun
from ecusum_fast.evaluation.jobs.tags import check_tags
from ecusum_fast.policies import ECusumPolicy, Vanilla
from ecusum_fast.serving.app import make_app
from ecusum_fast.serving.errors import ApiError
from ecusum_fast.serving.orders import RequestParser
from ecusum_fast.serving.recording import recording
from ecusum_fast.serving.service import Service
from ecusum_fast.serving.settings import ServerSettings

logger = logging.getLogger(__name__)

KEY = "ECUSUM_API_KEY"
_REFUSAL_SECONDS = 30  # for the engine's step to end, and for clients to take their 503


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
    if not (has_key or settings.allow_no_key or ipaddress.ip_address(address[0]).is_loopback):
        listener.close()
        raise UsageError(
            f"host={host} is open to other machines, and anyone there could use it. Set {KEY} in "
            "the environment, or add allow_no_key=true."
        )
    return listener


def make_parser(
    decoder: Decoder,
    job: Job,
    settings: ServerSettings,
    names_control: bool = False,
    exit_calibration: dict[str, Any] | None = None,
) -> RequestParser:
    """A server whose command line names no control leaves that choice to each request."""
    name = settings.name or job.model.path
    implied = job.policy if names_control or job.policy != Vanilla() else ECusumPolicy()
    parts = job.recipe, job.prompting, settings, decoder.vocabulary, decoder.context
    return RequestParser(name, *parts, implied, exit_calibration or {})


def _check(job: Job, settings: ServerSettings, calibrates: bool) -> None:
    if job.executor.name != "local":
        raise UsageError("`serve` runs one engine. Start a server for each GPU.")
    if job.sampling.max_new_tokens > (settings.limits.max_tokens or math.inf):
        raise UsageError("sampling.max_new_tokens is above limits.max_tokens. Raise that too.")
    words_prompts = job.prompting.template or job.prompting.chat is not None
    if not calibrates and (job.data.is_given or words_prompts):
        raise UsageError(
            "a request brings its own prompt, so `serve` takes data, prompting.template and "
            "prompting.chat only for calibration=auto"
        )
    check_tags(job)
    require_keepable_job(job)


def _calibrated(job: Job, automatic: AutoCalibration, out: Path | None) -> tuple[Job, Calibration]:
    with tempfile.TemporaryDirectory() as scratch:
        home = out or Path(scratch)
        return automatic.calibrated(as_begun(job, home), home), Calibration(home / CALIBRATION)


class _DrainingServer(uvicorn.Server):
    """After `drain_seconds`, it answers what is still in flight with a 503."""

    def __init__(self, parser: RequestParser, service: Service, key: str | None) -> None:
        self._service, self._drain_seconds = service, parser.settings.drain_seconds
        config = uvicorn.Config(
            make_app(parser, service, key),
            lifespan="off",
            ws="none",
            log_level="warning",
            timeout_graceful_shutdown=self._drain_seconds + _REFUSAL_SECONDS,
        )
        super().__init__(config)

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        timer = asyncio.get_running_loop().call_later(self._drain_seconds, self._refuse_the_rest)
        await super().shutdown(sockets)
        timer.cancel()

    def _refuse_the_rest(self) -> None:
        if sequences := self._service.load()["sequences"]:
            logger.warning("drain_seconds have passed: giving up %d sequences", sequences)
        self._service.refuse_all(ApiError(503, "the server is shutting down", code="shutting_down"))


def _answer(
    parser: RequestParser, service: Service, listener: socket.socket, key: str | None
) -> None:
    server = _DrainingServer(parser, service, key)
    service.on_failure = lambda: setattr(server, "should_exit", True)
    listener.listen(2048)
    host, port = listener.getsockname()[:2]
    logger.info(
        "Serving %s at http://%s:%d/v1", parser.name, f"[{host}]" if ":" in host else host, port
    )
    with suppress(KeyboardInterrupt):  # Having drained, uvicorn raises its signal again.
        server.run([listener])


def serve(
    job: Job,
    settings: ServerSettings,
    out: Path | None,
    names_control: bool,
    calibration: AutoCalibration | Calibration | None,
    promise: Promise | None,
) -> None:
    """`calibration` is still to be made, or is the file that the job and `promise` come from."""
    _check(job, settings, isinstance(calibration, AutoCalibration))
    key = os.environ.get(KEY, "").strip() or None
    with ExitStack() as stack:
        listener = stack.enter_context(bind(settings, key is not None))
        stack.callback(release_executor)
        if isinstance(calibration, AutoCalibration):
            job, calibration = _calibrated(job, calibration, out)
            promise = calibration.promise(job, [])
        decoder = cast(LocalExecutor, executor_for(job)).decoder  # A calibration has loaded it.
        decoder.vocabulary.check_template_args(job.prompting.template_args, None)
        recorder = stack.enter_context(recording(job, out, decoder)) if out else None
        logger.info("%s", describe_control(job, promise))
        exit_calibration = calibration.document.get("exit") if calibration else None
        parser = make_parser(decoder, job, settings, names_control, exit_calibration)
        with Service(decoder, job.recipe, settings.limits.queue, recorder) as service:
            _answer(parser, service, listener, key)
        if service.failure:
            raise service.failure
    logger.info("Stopped%s", f". The traces are in {out}." if out else "")
