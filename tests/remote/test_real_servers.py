"""SmolLM2 on our own server, and on `vllm` and `llama-server` where they are on the PATH."""

import json
import os
import shutil
import socket
import subprocess
import sys
import time
import urllib.request

import numpy as np
import pytest

from ecusum_fast import Decoder

pytestmark = pytest.mark.slow
QUESTIONS = ["What is 17 times 3? Put it in \\boxed{}.", "Write a story about a fox."]
OFFLINE = {"VLLM_NO_USAGE_STATS": "1", "VLLM_HOST_IP": "127.0.0.1", "HF_HUB_OFFLINE": "1"}


def command_for(kind, model, port):
    if kind == "ecusum":
        keys = f"model.path={model}", "precision=fp32", "device=cpu", "engine.kv_tokens=8192"
        return [sys.executable, "-m", "ecusum_fast", "serve", *keys, f"port={port}"]
    program = shutil.which({"vllm": "vllm", "llama.cpp": "llama-server"}[kind])
    if not program:
        pytest.skip(f"{kind} is not installed")
    address = "--host", "127.0.0.1", "--port", str(port)
    if kind == "vllm":
        options = "--dtype", "float32", "--enforce-eager", "--max-model-len", "2048"
        return [program, "serve", model, *address, *options]
    return [program, "--model", f"{model}.gguf", *address, "--ctx-size", "4096", "--parallel", "2"]


class Real:
    def __init__(self, kind, model, port):
        self.kind, self.model, self.url = kind, model, f"http://127.0.0.1:{port}"

    def ask(self, path, body=None):
        data, headers = body and json.dumps(body).encode(), {"Content-Type": "application/json"}
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(urllib.request.Request(self.url + path, data, headers)) as reply:
            return json.load(reply)

    def greedy(self, ids, count):
        """Return the server's own uninterrupted reply."""
        body = {"prompt": ids, "temperature": 0}
        if self.kind == "llama.cpp":
            body |= {"n_predict": count, "return_tokens": True}
            return self.ask("/completion", body)["tokens"]
        body |= {"max_tokens": count, "return_token_ids": True}
        return self.ask("/v1/completions", body)["choices"][0]["token_ids"]


@pytest.fixture(scope="module", params=["ecusum", "vllm", "llama.cpp"])
def real(request, made_model, tmp_path_factory):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    server = Real(request.param, made_model("smollm2"), port)
    command, log = (
        command_for(server.kind, server.model, port),
        tmp_path_factory.mktemp("s") / "log",
    )
    with log.open("w") as sink:
        process = subprocess.Popen(command, stdout=sink, stderr=sink, env=os.environ | OFFLINE)
    try:
        while True:
            assert process.poll() is None, log.read_text()
            try:
                server.ask("/v1/models")
                break
            except OSError:
                time.sleep(0.3)
        server.decoder = Decoder(server.model, remote_url=server.url)
        yield server
    finally:
        process.terminate()
        process.wait()


def test_greedy_tokens_are_the_servers_own(real):
    for question in QUESTIONS:
        (trace,) = real.decoder.generate(question, temperature=0, max_new_tokens=100)
        assert trace.token_ids == real.greedy(trace.prompt_ids, 100)


def test_after_a_backtrack_they_are_those_of_a_fresh_request(real):
    keywords = {"detector": "length", "cap": 30, "backtrack": 8, "budget": 2, "temperature": 0}
    (trace,) = real.decoder.generate(QUESTIONS[1], "ecusum", max_new_tokens=80, **keywords)
    last = trace.interventions[-1]
    kept = trace.token_ids[: last.position + last.injected]
    assert last.injected and len(trace.token_ids) > len(kept)
    assert trace.token_ids[len(kept) :] == real.greedy(trace.prompt_ids + kept, 80 - len(kept))


def test_no_part_of_a_character_is_lost(real):
    prompt = "你好，世界 😀🎉 " * 5
    (trace,) = real.decoder.generate(prompt, chat=False, temperature=0, max_new_tokens=70)
    assert trace.token_ids == real.greedy(trace.prompt_ids, 70)
    assert "世界 😀🎉" in trace.text and trace.pieces.count("") > 10
    (drawn,) = real.decoder.generate(prompt, chat=False, min_p=0.9, max_new_tokens=70)
    assert "世界 😀🎉" in drawn.text and "\ufffd" not in drawn.text[:-1]


def test_entropies_and_confidences_are_the_native_engines(real):
    if real.kind == "llama.cpp":
        pytest.skip("it rounds its activations to 8 bits")
    probing = {"exit": "record", "exit_places": "token", "exit_gap": 12, "exit_max_tokens": 6}
    traces = real.decoder.generate(QUESTIONS, max_new_tokens=120, logprobs=20, **probing)
    native = Decoder(real.model, precision="fp32", device="cpu", kv_tokens=2048)
    cue = native.vocabulary.encode("\n**Final Answer**\n\\boxed")
    assert sum(len(trace.probes) for trace in traces) >= 3
    for trace in traces:
        (scored,) = native.score([trace.prompt_ids], trace, sampling="paper")
        gaps = (trace.top_logprobs - trace.top_logprobs[:, :1]) / 0.6 - np.log(0.05)
        is_exact = (gaps[:, -1] < 0) & (np.abs(gaps).min(axis=1) > 1e-3)  # and none is on the cut
        assert is_exact.mean() > 0.8
        np.testing.assert_allclose(trace.entropy[is_exact], scored.entropy[is_exact], atol=0.01)
        for probe in trace.probes:
            asked = trace.prompt_ids + trace.token_ids[: probe.position] + cue
            (answer,) = native.score([asked], [probe.token_ids])
            assert sum(probe.logprob) == pytest.approx(answer.logprob.sum(), abs=0.01)
