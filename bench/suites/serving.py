"""Concurrent clients on loopback against `eval`, on the same prompts.

Each round starts a new process, so that none finds a prompt cached or an answer to draft from.
"""

import http.client
import json
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

from omegaconf import DictConfig

from bench.measure import Measurement, rounds
from ecusum_fast.tasks.problems.prompts import CHAT_TEMPLATE
from ecusum_fast.tasks.problems.sources import DataSettings, load_items


def _command(config: DictConfig, name: str, *overrides: str) -> list[str]:
    suite = config.suite
    sampling = f"sampling.max_new_tokens={suite.new_tokens}", "sampling.ignore_eos=true"
    shared = f"model.path={config.model}", f"device={config.device}", "policy=vanilla", *sampling
    return [sys.executable, "-m", "ecusum_fast", name, *shared, *suite.overrides, *overrides]


def _evaluate(config: DictConfig) -> float:
    with tempfile.TemporaryDirectory() as out:
        data = f"data.path={config.data or 'null'}", f"data.limit={config.suite.clients}"
        subprocess.run(_command(config, "eval", *data, f"out={out}"), check=True, stdout=sys.stderr)
        return json.loads(Path(out, "summary.json").read_text())["decode_seconds"]


def _ask(port: int, stream: bool, question: str) -> None:
    content = CHAT_TEMPLATE.replace("{question}", question)
    body = json.dumps({"messages": [{"role": "user", "content": content}], "stream": stream})
    connection = http.client.HTTPConnection("127.0.0.1", port)
    connection.request("POST", "/v1/chat/completions", body, {"Content-Type": "application/json"})
    if not re.search(rb'"finish_reason": ?"length"', reply := connection.getresponse().read()):
        raise RuntimeError(f"the server answered {reply[-300:]!r}")


def _serve(config: DictConfig, questions: list[str], stream: bool) -> float:
    command, keyless = _command(config, "serve", "port=0"), os.environ | {"ECUSUM_API_KEY": ""}
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, env=keyless) as server:
        try:
            for line in server.stderr or ():
                print(line, end="", file=sys.stderr)
                if found := re.search(r"^Serving .*:(\d+)/v1", line):
                    with ThreadPoolExecutor(len(questions)) as clients:
                        began = time.perf_counter()
                        list(clients.map(partial(_ask, int(found[1]), stream), questions))
                        return time.perf_counter() - began
            raise RuntimeError("the server stopped; its output is above")
        finally:
            server.terminate()


def run(config: DictConfig) -> Iterator[Measurement]:
    suite = config.suite
    items = load_items(DataSettings(name="gsm8k", path=config.data, limit=suite.clients), seed=0)
    serve = partial(_serve, config, [item.question for item in items])
    contenders = {
        "eval": partial(_evaluate, config),
        "serve": partial(serve, stream=False),
        "serve, streaming": partial(serve, stream=True),
    }
    case, tokens = f"{len(items)} x {suite.new_tokens}", len(items) * suite.new_tokens
    results = {name: Measurement(case, name, [], tokens) for name in contenders}
    for name in rounds(list(contenders), suite.repeats):
        results[name].seconds.append(contenders[name]())
    yield from results.values()
