"""HTTP on a thread of its own, so that callers need no event loop and may have one running."""

import asyncio
import os
import threading
import time
import weakref
from collections import deque
from collections.abc import AsyncIterator
from concurrent.futures import Future
from contextlib import asynccontextmanager, suppress
from email.utils import parsedate_to_datetime
from typing import Any

import aiohttp
from pydantic_core import from_json, to_json

from ecusum_fast.errors import UsageError, first_line
from ecusum_fast.remote.dialects import Dialect
from ecusum_fast.remote.messages import Ask, Drawn, Refused, ServerError, Unreachable, error_for
from ecusum_fast.settings import RemoteSettings

_CONNECT_SECONDS = 30
_IDLE_SECONDS = 2  # Servers close an idle connection after 5, which would fail our next request.
_QUOTED_CHARACTERS = 300


class Call:
    """It is one request for tokens. The transport's thread fills it, and sets `has_ended` last."""

    def __init__(self, ask: Ask) -> None:
        self.ask = ask
        self.sent_at = time.monotonic()
        self.arrived: deque[Drawn] = deque()
        self.received_tokens = 0
        self.error: ServerError | None = None
        self.has_ended = False
        self.future: Future[None] = Future()

    def take(self) -> list[Drawn]:
        """Remove and return the tokens that have arrived."""
        return [self.arrived.popleft() for _ in range(len(self.arrived))]

    def cancel(self) -> None:
        """Close the connection, which makes the server stop drawing."""
        with suppress(RuntimeError):  # The transport has closed, and the connection with it.
            self.future.cancel()


def _retry_after(value: str) -> float:
    """Return the seconds of a `Retry-After`, which is a count or a date."""
    with suppress(ValueError):
        return int(value)
    with suppress(ValueError):
        return parsedate_to_datetime(value).timestamp() - time.time()
    return 0.0


def _message_of(reply: Any) -> str:
    """Find the sentence in an error's JSON."""
    for key in "error", "message", "detail":
        if isinstance(reply, dict) and reply.get(key):
            return _message_of(reply[key])
    return str(reply)


async def _require_success(response: aiohttp.ClientResponse, key_variable: str) -> None:
    if (status := response.status) < 300:
        return
    message = await response.text(errors="replace")
    with suppress(ValueError):
        message = _message_of(from_json(message))
    if status < 400:
        target = response.headers.get("Location")
        message = f"it redirects to {target}, which is not followed. Set remote.url to the server"
    elif status in (401, 403):
        message = f"it wants another key. Put that in the environment as {key_variable}"
    error = error_for(status, f"{message} (HTTP {status})")
    error.wait_seconds = _retry_after(response.headers.get("Retry-After", ""))
    raise error


async def _documents(response: aiohttp.ClientResponse) -> AsyncIterator[list[bytes]]:
    """Yield a whole body, or the data of a stream's events, as many at once as have come."""
    if response.content_type != "text/event-stream":
        yield [await response.read()]
        return
    unfinished = b""
    async for data in response.content.iter_any():
        *lines, unfinished = (unfinished + data).split(b"\n")
        events = (line[5:].strip() for line in lines if line.startswith(b"data:"))
        yield [event for event in events if event != b"[DONE]"]


def _parsed(document: bytes) -> Any:
    reply = from_json(document)
    if isinstance(reply, dict) and (error := reply.get("error")):  # It may come under status 200.
        raise error_for(isinstance(error, dict) and error.get("code"), _message_of(error))
    return reply


class _Client:
    """This is the part of a transport that lives on its thread."""

    def __init__(self, settings: RemoteSettings) -> None:
        self._timeout, self._key_variable = settings.timeout, settings.key_variable
        self._key = os.environ.get(self._key_variable, "").strip()
        if not (self._key.isascii() and self._key.isprintable()):
            raise UsageError(
                f"{self._key_variable} holds a character that no HTTP header can carry"
            )
        self.news = threading.Event()
        self.started: Future[asyncio.AbstractEventLoop] = Future()
        self._stopping = asyncio.Event()
        self._thread = threading.Thread(
            target=asyncio.run, args=[self._live()], name="ecusum-remote", daemon=True
        )
        self._thread.start()

    def close(self) -> None:
        self.started.result().call_soon_threadsafe(self._stopping.set)
        # Any thread may collect garbage, even while it holds a lock that ours needs to end.
        if threading.current_thread() is not self._thread:
            self._thread.join(timeout=1)

    async def _live(self) -> None:
        headers = {"Content-Type": "application/json"}
        async with aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(limit=0, keepalive_timeout=_IDLE_SECONDS),
            headers=headers | ({"Authorization": f"Bearer {self._key}"} if self._key else {}),
            timeout=aiohttp.ClientTimeout(
                sock_connect=min(self._timeout, _CONNECT_SECONDS), sock_read=self._timeout
            ),
        ) as self._session:
            self.started.set_result(asyncio.get_running_loop())
            await self._stopping.wait()

    @asynccontextmanager
    async def _response(self, url: str, body: Any) -> AsyncIterator[aiohttp.ClientResponse]:
        method, data = ("GET", None) if body is None else ("POST", to_json(body))
        # No redirect is followed, so the key reaches only the hosts that the user has named.
        async with self._session.request(method, url, data=data, allow_redirects=False) as response:
            await _require_success(response, self._key_variable)
            yield response

    def _explained(self, error: Exception) -> ServerError:
        """Return the failure in the user's terms, and without the key, which servers may quote."""
        if isinstance(error, TimeoutError):
            error = Unreachable(f"it was silent for remote.timeout={self._timeout:g} seconds")
        elif isinstance(error, aiohttp.ClientConnectorError):
            error = Unreachable(first_line(error))
        elif isinstance(error, aiohttp.ClientError | OSError):
            error = ServerError(f"the connection broke: {first_line(error)}")
        elif not isinstance(error, ServerError):
            error = Refused(f"its reply cannot be read: {type(error).__name__}: {error}")
        text = str(error).replace(self._key, "[key]") if self._key else str(error)
        explained = type(error)(" ".join(text.split())[:_QUOTED_CHARACTERS])
        explained.wait_seconds = min(error.wait_seconds, self._timeout)
        return explained

    async def fetch(self, url: str, body: Any) -> Any:
        try:
            async with self._response(url, body) as response:
                is_json = response.content_type == "application/json"
                return _parsed(await response.read()) if is_json else await response.text()
        except Exception as error:
            raise self._explained(error) from None

    async def draw(self, url: str, dialect: Dialect, call: Call) -> None:
        is_complete = False
        try:
            async with self._response(url + dialect.path, dialect.body(call.ask)) as response:
                async for documents in _documents(response):
                    for reply in map(_parsed, documents):
                        drawn = dialect.tokens(reply, call.received_tokens)
                        call.arrived.extend(drawn)
                        call.received_tokens += len(drawn)
                        is_complete = is_complete or dialect.is_last(reply)
                    self.news.set()
            if not (is_complete and call.received_tokens):
                raise ServerError("its reply ended early")
        except Exception as error:
            call.error = self._explained(error)
        call.has_ended = True
        self.news.set()


class Transport:
    """It sends the requests for one server or its replicas. `news` is set when a call gets data.

    Its thread ends with `close`, or when nothing refers to it any more.
    """

    def __init__(self, settings: RemoteSettings) -> None:
        self._client = _Client(settings)
        self._loop = self._client.started.result()
        self.news = self._client.news
        self.close = weakref.finalize(self, self._client.close)

    def fetch(self, url: str, body: Any = None) -> Any:
        """Wait for the JSON or the text at that address. With a body, the request is a POST."""
        return asyncio.run_coroutine_threadsafe(self._client.fetch(url, body), self._loop).result()

    def draw(self, url: str, dialect: Dialect, ask: Ask) -> Call:
        """Send a request for tokens to the server at `url`, without waiting."""
        call = Call(ask)
        drawing = self._client.draw(url, dialect, call)
        call.future = asyncio.run_coroutine_threadsafe(drawing, self._loop)
        return call
