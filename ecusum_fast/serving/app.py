"""The routes, and the guards that stand before them."""

import asyncio
import json
import secrets
import time
from collections.abc import AsyncIterator, Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any

from fastapi import APIRouter, Depends, FastAPI, Request, Response
from fastapi.responses import JSONResponse, PlainTextResponse, StreamingResponse
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect

from ecusum_fast.serving.bodies import ChatBody, DetokenizeBody, TextBody, TokenizeBody
from ecusum_fast.serving.errors import ApiError
from ecusum_fast.serving.metrics import exposition
from ecusum_fast.serving.orders import Order, RequestParser
from ecusum_fast.serving.replies import Reply
from ecusum_fast.serving.service import Event, PendingRequest, Piece, Service

BODY_SECONDS = 60
_HEADERS = {401: {"WWW-Authenticate": "Bearer"}, 429: {"Retry-After": "1"}}


def _refusal(_request: Request, error: Exception) -> Response:
    if isinstance(error, HTTPException):
        error = ApiError(error.status_code, error.detail)
    elif isinstance(error, ClientDisconnect):
        error = ApiError(400, "the client left")
    elif not isinstance(error, ApiError):
        error = ApiError(500, "the server failed; its log says why")
    return JSONResponse(error.body(), error.status, _HEADERS.get(error.status))


async def _read(request: Request, most: int) -> bytes:
    # A web page may send a form to this machine, but not JSON.
    if (
        request.headers.get("content-type", "").partition(";")[0].strip().lower()
        != "application/json"
    ):
        raise ApiError(415, "the body must have the Content-Type application/json")
    too_large = ApiError(413, f"a body may have {most:,} bytes", code="request_too_large")
    if int(request.headers.get("content-length", 0)) > most:
        raise too_large
    body = bytearray()
    try:
        async with asyncio.timeout(BODY_SECONDS):
            async for part in request.stream():
                body += part
                if len(body) > most:
                    raise too_large
    except TimeoutError:
        raise ApiError(408, f"the body did not arrive within {BODY_SECONDS} seconds") from None
    return bytes(body)


class _Call:
    """An order in the engine's hands. It is cancelled when its client leaves, or on `close`."""

    def __init__(self, service: Service, order: Order, request: Request) -> None:
        self._service, self._loop = service, asyncio.get_running_loop()
        self._events: asyncio.Queue[Event] = asyncio.Queue()
        self._ticket = PendingRequest(order, self._deliver)
        service.submit(self._ticket)
        self._watcher = asyncio.create_task(self._watch(request))

    async def next(self, patience: float | None = None) -> Piece | None:
        """Return the next event, or None if none came in time."""
        try:
            async with asyncio.timeout(patience):
                event = await self._events.get()
        except TimeoutError:
            return None
        if isinstance(event, ApiError):
            raise event
        return event

    def close(self) -> None:
        self._watcher.cancel()
        self._service.cancel(self._ticket)

    def _deliver(self, event: Event) -> None:
        with suppress(RuntimeError):  # The loop has closed.
            self._loop.call_soon_threadsafe(self._events.put_nowait, event)

    async def _watch(self, request: Request) -> None:
        while (await request.receive())["type"] != "http.disconnect":
            pass
        self._events.put_nowait(ApiError(400, "the client left"))
        self._service.cancel(self._ticket)


def _data(value: Any) -> str:
    return f"data: {json.dumps(value)}\n\n"  # In ASCII, so that no reader sees another line break.


async def _events(call: _Call, reply: Reply, usage: bool, patience: float) -> AsyncIterator[str]:
    try:
        for chunk in reply.first_chunks():
            yield _data(chunk)
        while not reply.complete:
            piece = await call.next(patience)
            yield _data(reply.chunk(piece)) if piece else ": keep-alive\n\n"
        if usage:
            yield _data(reply.usage_chunk())
    except ApiError as error:
        yield _data(error.body())
    finally:
        call.close()
    yield "data: [DONE]\n\n"


def make_app(parser: RequestParser, service: Service, key: str | None) -> FastAPI:
    settings, created = parser.settings, int(time.time())
    reader = ThreadPoolExecutor(1, "ecusum-reader")  # A long prompt must not hold up the streams.

    async def authorise(request: Request) -> None:
        scheme, _, given = request.headers.get("authorization", "").partition(" ")
        right = secrets.compare_digest(given.strip().encode("latin-1"), (key or "").encode())
        if key and not (right and scheme.lower() == "bearer"):
            raise ApiError(401, "the API key is missing or wrong", code="invalid_api_key")

    async def with_body(request: Request, use: Callable[[bytes], Any]) -> Any:
        raw = await _read(request, settings.limits.body_bytes)
        return await asyncio.get_running_loop().run_in_executor(reader, use, raw)

    async def complete(request: Request, kind: type[ChatBody | TextBody]) -> Response:
        def take(raw: bytes) -> tuple[Order, bool]:
            options = (body := kind.read(raw)).stream_options
            return parser.take(body), bool(options and options.include_usage)

        order, usage = await with_body(request, take)
        reply = Reply(order, parser.name, kind is ChatBody, parser.vocabulary)
        call = _Call(service, order, request)
        if order.streams:
            events = _events(call, reply, usage, settings.keep_alive_seconds)
            headers = {"Cache-Control": "no-cache", "X-Accel-Buffering": "no"}
            return StreamingResponse(events, headers=headers, media_type="text/event-stream")
        try:
            pieces: list[Any] = [await call.next() for _ in range(order.choices)]
            if order.listed is None:
                return JSONResponse(reply.whole(pieces))
            return await asyncio.to_thread(lambda: JSONResponse(reply.whole(pieces)))  # It is long.
        finally:
            call.close()

    api = APIRouter(dependencies=[Depends(authorise)])

    @api.post("/v1/chat/completions")
    async def chat(request: Request) -> Response:
        return await complete(request, ChatBody)

    @api.post("/v1/completions")
    async def text(request: Request) -> Response:
        return await complete(request, TextBody)

    card = {"id": parser.name, "object": "model", "created": created, "owned_by": "ecusum-fast"}
    card["max_model_len"] = parser.context

    @api.get("/v1/models")
    async def models() -> Response:
        return JSONResponse({"object": "list", "data": [card]})

    @api.get("/v1/models/{name:path}")
    async def model(name: str) -> Response:
        parser.check_model(name)
        return JSONResponse(card)

    @api.post("/tokenize")
    async def tokenize(request: Request) -> Response:
        return JSONResponse(
            await with_body(request, lambda b: parser.tokenize(TokenizeBody.read(b)))
        )

    @api.post("/detokenize")
    async def detokenize(request: Request) -> Response:
        text = await with_body(request, lambda raw: parser.detokenize(DetokenizeBody.read(raw)))
        return JSONResponse(text)

    app = FastAPI(openapi_url=None)
    app.include_router(api)

    @app.get("/health")
    async def health() -> Response:
        return JSONResponse({"status": "ok", **service.load()})

    @app.get("/metrics")
    async def metrics() -> Response:
        page = exposition(parser.name, service.metrics())
        return PlainTextResponse(page, media_type="text/plain; version=0.0.4")

    for kind in ApiError, HTTPException, ClientDisconnect, Exception:
        app.add_exception_handler(kind, _refusal)
    return app
