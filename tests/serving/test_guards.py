"""Bad requests, limits and clients that leave."""

import json
import socket
import threading

import pytest

from ecusum_fast import UsageError
from ecusum_fast.evaluation.jobs.job import Job
from ecusum_fast.monitor.detectors import Detector
from ecusum_fast.serving.bodies import NEUTRAL
from ecusum_fast.serving.server import bind
from ecusum_fast.serving.settings import ServerSettings
from tests.serving.running import CHAT, JSON, LONG, TEXT, in_this_process

GOOD = {"prompt": "a", "max_tokens": 3}
USER = {"role": "user", "content": "a"}
REFUSED = [
    (b"{", "not valid JSON"),
    (b"[1]", "JSON object"),
    (b'{"prompt": "\xff"}', "not valid JSON"),
    (b'{"prompt": "\\ud800"}', "not valid JSON"),
    (b'{"prompt": "a", "temperature": NaN}', "not valid JSON"),
    (b'{"prompt": "a", "temperature": 1e999}', "temperature|JSON"),
    (b'{"prompt": ' + b"[" * 50_000, "not valid JSON"),
    ({}, "'prompt': Field required"),
    *(({"prompt": prompt}, "prompt") for prompt in ("", [], [[]], ["a", ""], 5, [1.5], [True])),
    ({"prompt": [257]}, "0 to 256"),
    ({"prompt": [-1]}, "0 to 256"),
    ({"prompt": "a" * 4096}, "maximum context length is 4096"),
    (GOOD | {"max_tokens": 4096}, "maximum context length is 4096"),
    (GOOD | {"max_tokens": 10**30}, "maximum context length is 4096"),
    (GOOD | {"n": 129}, "128 choices"),
    ({"prompt": ["a"] * 65, "n": 2}, "128 choices"),
    *((GOOD | {key: 0}, f"'{key}'") for key in ("n", "max_tokens", "top_p", "lambda")),
    *((GOOD | {key: "1"}, f"'{key}'") for key in ("n", "seed", "temperature", "stream", "tau")),
    (GOOD | {"stop": [""]}, "empty string"),
    (GOOD | {"stop": ["a"] * 17}, "'stop'"),
    (GOOD | {"mu0": 1, "lambda": 2}, "must be below 1"),
    (GOOD | {"policy": "os.system"}, "unknown policy"),
    (GOOD | {"policy": {"_target_": "this.s"}}, "'policy'"),
    (GOOD | {"detector": "this.s"}, "unknown detector"),
    (GOOD | {"stream_options": {"include_usage": True}}, "needs stream"),
    (GOOD | {"temprature": 1}, "'temprature' is not supported"),
    (GOOD | {"best_of": 2}, "'best_of' cannot be honoured"),
    (GOOD | {"suffix": "a"}, "'suffix' cannot be honoured"),
    ({"messages": []}, "'messages'"),
    ({"messages": [{"role": "robot", "content": "a"}]}, "unknown role"),
    ({"messages": [USER | {"content": [{"type": "image_url"}]}]}, "text as its content"),
    ({"messages": [USER], "tools": [{"type": "function"}]}, "'tools'"),
    ({"messages": [USER], "chat_template_kwargs": {"chat_template": "{{ 1 }}"}}, "cannot set"),
    ({"messages": [USER], "continue_final_message": True, "add_generation_prompt": True}, "both"),
]


def refuse(server, body):
    return server.ask(CHAT if isinstance(body, dict) and "messages" in body else TEXT, body)


@pytest.mark.parametrize(("body", "reason"), REFUSED, ids=range(len(REFUSED)))
def test_a_bad_request_is_refused_with_its_cause(server, body, reason):
    status, reply = refuse(server, body)
    assert (status, reply["error"]["type"]) == (400, "invalid_request_error")
    assert any(part in reply["error"]["message"] for part in reason.split("|"))


def test_neutral_values_change_nothing(server):
    plain = server.ask(TEXT, GOOD | {"seed": 0})[1]["choices"]
    neutral = {key: values[0] for key, values in NEUTRAL.items()}
    neutral |= {"user": "me", "top_k": -1, "stop": None, "unheard_of": None, "seed": 0}
    assert server.ask(TEXT, GOOD | neutral)[1]["choices"] == plain


def test_other_routes_and_forms_get_the_error_shape(server):
    replies = server.ask("/v1/embeddings", GOOD), server.ask(TEXT), server.ask(TEXT, GOOD, {})
    assert [(status, set(reply)) for status, reply in replies] == [
        (status, {"error"}) for status in (404, 405, 415)
    ]


def test_the_key(chat_folder):
    with in_this_process(chat_folder, key="sesame") as server:
        for given, status in (
            ("", 401),
            ("Bearer sesam", 401),
            ("Basic sesame", 401),
            ("Bearer é", 401),
            ("Bearer sesame", 200),
        ):
            headers = JSON | {"Authorization": given}
            assert server.ask(TEXT, GOOD, headers)[0] == status
            assert server.ask("/v1/models", None, headers)[0] == status
        assert server.ask("/health")[0] == 200


def test_an_open_address_without_a_key_and_a_taken_port_are_refused():
    """No socket here ever listens on another address than loopback."""
    for host, has_key in ("127.0.0.1", False), ("0.0.0.0", True):
        bind(ServerSettings(host=host, port=0), has_key).close()
    bind(ServerSettings(host="0.0.0.0", port=0, allow_no_key=True), False).close()
    with pytest.raises(UsageError, match="ECUSUM_API_KEY.*allow_no_key=true"):
        bind(ServerSettings(host="0.0.0.0", port=0), False)
    with socket.create_server(("127.0.0.1", 0)) as taken, pytest.raises(UsageError, match="in use"):
        bind(ServerSettings(port=taken.getsockname()[1]), False)


def test_bodies_and_the_queue_have_limits_and_a_waiting_stream_is_kept_alive(chat_folder):
    limits = {"body_bytes": 200, "queue": 3}
    with in_this_process(chat_folder, limits=limits, keep_alive_seconds=0.01) as server:
        large = json.dumps({"prompt": "a" * 200}).encode()
        assert (
            server.ask(TEXT, large)[0] == server.ask(TEXT, iter([large[:99], large[99:]]))[0] == 413
        )
        server.service._inbox.put((go := threading.Event()).wait)
        stream = server.send(TEXT, GOOD | {"n": 2, "stream": True}).getresponse()
        try:
            assert stream.readline() == b": keep-alive\n"
            status, reply = server.ask(TEXT, GOOD | {"n": 2})
            assert (status, reply["error"]["type"]) == (429, "rate_limit_error")
        finally:
            go.set()
        assert stream.read().endswith(b"data: [DONE]\n\n")
        assert server.ask(TEXT, GOOD | {"n": 3})[0] == 200


@pytest.mark.parametrize("stream", [False, True])
def test_a_client_that_leaves_frees_its_pages(server, stream):
    before = server.service._generation.activity().tokens
    connection = server.send(TEXT, LONG | {"n": 100, "stream": stream})
    server.wait_for(100)
    connection.close()
    assert server.wait_for(0)["pages_held"] == 0
    assert server.service._generation.activity().tokens - before < 50 * LONG["max_tokens"]


class Touchy(Detector):
    name: str = "touchy"

    def statistic(self, scores):
        if self.tau == 13:
            raise RuntimeError("unlucky")
        return scores.u * 0


def test_a_failing_sequence_harms_no_other_and_a_failing_step_not_the_next(chat_folder, caplog):
    with in_this_process(chat_folder, job=Job(detector=Touchy())) as server:
        server.service._inbox.put(lambda: server.wait_for(3))
        other = server.send(TEXT, LONG | {"max_tokens": 50})
        stream = server.send(TEXT, GOOD | {"tau": 13, "stream": True})
        status, reply = server.ask(TEXT, GOOD | {"tau": 13})
        assert (status, reply["error"]["message"]) == (500, "unlucky")
        assert b'"message": "unlucky"' in stream.getresponse().read()
        assert json.load(other.getresponse())["usage"]["completion_tokens"] == 50

        runner = server.decoder.engine.runner
        runner.compute = lambda layout: 1 / 0
        assert server.ask(TEXT, GOOD)[0] == 500 and "ZeroDivisionError" in caplog.text
        del runner.compute
        assert server.ask(TEXT, GOOD)[0] == 200 and server.wait_for(0)["pages_held"] == 0
