"""Servers that drop streams, refuse, stall, overflow, die and come back."""

import asyncio
import itertools
import threading
import time
from email.utils import formatdate

import pytest

from ecusum_fast import Decoder, UsageError
from ecusum_fast.remote.messages import ServerError
from ecusum_fast.remote.replicas import rest_seconds
from tests.remote.mocks import KINDS, Failure

PROMPTS = [f"Number {number}" for number in range(8)]
GREEDY = {"temperature": 0, "max_new_tokens": 100}


def texts(decoder, prompts=PROMPTS, **keywords):
    return [trace.token_ids for trace in decoder.generate(prompts, **GREEDY | keywords)]


def failing(fault, at=0, times=1):
    left = itertools.count(times, -1)

    async def hook(body, count):
        await asyncio.sleep(0)
        if count == at and next(left) > 0:
            raise fault()

    return hook


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("fault", [ConnectionError, lambda: Failure(500)], ids=["drop", "event"])
def test_a_broken_stream_goes_on_from_the_kept_tokens(kind, fault, serve, connect):
    decoder = connect(server := serve(kind))
    expected = texts(decoder)
    server.hook = failing(fault, at=30, times=5)
    assert texts(decoder) == expected


def test_a_stream_that_brings_tokens_may_break_any_number_of_times(serve, connect):
    decoder = connect(server := serve(), remote_retries=0)
    expected = texts(decoder, "Go")
    server.hook = failing(lambda: Failure(500), at=7, times=99)
    assert texts(decoder, "Go") == expected and len(server.requests) == 1 + 15


def test_a_broken_stream_under_a_presence_penalty_begins_again(serve, connect):
    decoder = connect(server := serve())
    expected = texts(decoder, "Go", presence_penalty=2)
    server.hook = failing(ConnectionError, at=60)
    assert texts(decoder, "Go", presence_penalty=2) == expected
    assert len({len(body["prompt"]) for body in server.requests}) == 1


def test_rests_double_up_to_a_minute(monkeypatch):
    monkeypatch.undo()
    rests = [rest_seconds(failures, ServerError()) for failures in (1, 2, 3, 6, 7, 5000)]
    assert rests == [1, 2, 4, 32, 60, 60]


@pytest.mark.parametrize("value", [lambda: "1", lambda: formatdate(time.time() + 2, usegmt=True)])
def test_retry_after_is_obeyed(value, serve, connect):
    decoder = connect(server := serve())
    server.hook = failing(lambda: Failure(429, **{"Retry-After": value()}))
    began = time.monotonic()
    assert texts(decoder, "Go") and time.monotonic() - began >= 1
    assert len(server.requests) == 2


def test_a_server_that_stays_down_ends_the_call(serve, connect):
    decoder = connect(server := serve(), remote_retries=3)
    server.hook = failing(lambda: Failure(503, "Loading model"), times=10**6)
    with pytest.raises(UsageError, match=r"down: .* 4 tries .*Loading model"):
        texts(decoder, "Go")
    assert len(server.requests) == 4
    server.hook = None
    assert texts(decoder)


def test_a_silent_server_times_out(serve, connect):
    decoder = connect(server := serve(), remote_timeout=1, remote_retries=0)
    server.hook = lambda body, count: asyncio.sleep(60)
    with pytest.raises(UsageError, match=r"silent for remote\.timeout=1 "):
        texts(decoder)


def test_a_refusal_is_not_sent_again(serve, connect):
    decoder = connect(server := serve("sglang"))
    server.hook = failing(lambda: Failure(400, "the input is odd"), at=1)
    with pytest.raises(UsageError, match="the input is odd"):
        texts(decoder, "Go")
    assert len(server.requests) == 1


def test_a_wrong_address_is_reported_at_once(folder, serve):
    (server := serve()).kill()
    with pytest.raises(UsageError, match=f"cannot use the server at {server.url}"):
        Decoder(folder, remote_url=server.url, remote_retries=10**6)


def test_a_sequence_stays_with_its_replica(serve, connect):
    servers = serve(), serve()
    decoder = connect(*servers, remote_concurrency=2)
    servers[0].hook = failing(lambda: Failure(500), at=9, times=2)
    decoder.generate(PROMPTS, "restart", detector="length", cap=20, max_new_tokens=30)
    asked = [{tuple(body["prompt"][:15]) for body in server.requests} for server in servers]
    assert all(asked) and not asked[0] & asked[1] and len(asked[0] | asked[1]) == len(PROMPTS)


@pytest.mark.parametrize("dies", [True, False], ids=["killed", "behind a proxy"])
def test_sequences_leave_a_replica_that_dies(dies, serve, connect):
    well, ill = serve(), serve()
    decoder = connect(well, ill, remote_concurrency=2, remote_retries=2, remote_timeout=5)
    expected = texts(decoder)

    async def fall_ill(body, count):
        if count == 20 and dies:
            threading.Thread(target=ill.kill).start()
            await asyncio.sleep(60)
        elif count == 20:
            ill.hook = failing(lambda: Failure(502), times=10**6)
            raise Failure(502)

    ill.hook, well.hook = fall_ill, lambda body, count: asyncio.sleep(0.001)
    assert texts(decoder) == expected
    assert max(len(body["prompt"]) for body in well.requests) > 30


def test_a_full_cache_halves_the_sequences_in_flight(serve, connect):
    decoder = connect(server := serve("llama.cpp", slots=8), remote_retries=1)
    expected, failed = texts(decoder), set()
    under_way = {}

    async def holds_two(body, count):
        under_way[id(body)] = body
        await asyncio.sleep(0.0005)
        if count == 10 and server.drawing > 2:
            failed.update(under_way)
        if id(body) in failed:
            raise Failure(500, "Context size has been exceeded.")

    server.hook = holds_two
    assert texts(decoder) == expected and failed


def test_llama_cpp_that_comes_back_with_another_model_is_refused(serve, connect):
    decoder = connect(server := serve("llama.cpp"))
    server.name = "another"
    with pytest.raises(UsageError, match="now serves 'another'"):
        texts(decoder)


def test_the_key_goes_to_no_other_host_and_into_no_message(serve, connect, monkeypatch, caplog):
    monkeypatch.setenv("ECUSUM_REMOTE_KEY", "sesame")
    decoder, elsewhere = connect(server := serve()), serve()
    assert {headers["Authorization"] for headers in server.headers} == {"Bearer sesame"}
    server.hook = failing(lambda: Failure(307, Location=elsewhere.url + "/v1/completions"))
    with pytest.raises(UsageError, match="redirects"):
        texts(decoder, "Go")
    assert not elsewhere.headers
    server.hook = failing(lambda: Failure(500, "bad header: Bearer sesame"), times=99)
    with pytest.raises(UsageError, match="bad header") as raised:
        texts(decoder, "Go")
    assert "bad header" in caplog.text and "sesame" not in f"{raised.value}{caplog.text}"


@pytest.mark.parametrize(
    "url", ["127.0.0.1:8000", "http://me:sesame@127.0.0.1", "http://127.0.0.1/?key=sesame", []]
)
def test_an_address_that_is_none_or_holds_a_secret_is_refused(url, folder):
    with pytest.raises(UsageError, match=r"remote\.url") as raised:
        Decoder(folder, remote_url=url)
    assert "sesame" not in str(raised.value)
