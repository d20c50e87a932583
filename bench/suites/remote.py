"""What control over another engine costs and saves.

Three cases are timed: the client alone on one core, against a server that costs nothing; the guard
with no alarm, against a plain streaming client with the same sampler; and the guard at its guessed
threshold against vanilla, on prompts at which the model loops.
"""

import asyncio
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import aiohttp
import psutil
from omegaconf import DictConfig

from bench.measure import Measurement, rounds
from bench.workload import gsm8k_prompts
from ecusum_fast import Decoder

QUIET_GUARD = {"policy": "guard", "detector": "redundancy", "tau": 1e9, "fallback": False}
Round = Callable[[int], dict[str, Any]]
"""It decodes with that seed, and returns its notes."""


def _take_turns(
    case: str, contenders: dict[str, Round], repeats: int, tokens: int | None = None
) -> list[Measurement]:
    results = {name: Measurement(case, name, [], tokens) for name in contenders}
    for name in rounds(list(contenders), repeats):
        began = time.perf_counter()
        results[name].extra = contenders[name](len(results[name].seconds))
        results[name].seconds.append(time.perf_counter() - began)
    return list(results.values())


def _decode(decoder: Decoder, prompts: list, seed: int, **keywords: Any) -> dict[str, Any]:
    traces = decoder.generate(prompts, seed=seed, **keywords)
    return {
        "cost": sum(trace.generated_tokens for trace in traces),
        "truncated": sum(trace.truncated for trace in traces),
        "alarmed": sum(bool(trace.alarms) for trace in traces),
    }


def _plain_client(url: str, served: dict, prompts: list, tokens: int, seed: int) -> dict[str, Any]:
    async def ask(session: aiohttp.ClientSession, index: int) -> None:
        body = {
            "model": served["model"],
            "prompt": prompts[index],
            "max_tokens": tokens,
            "stream": True,
        }
        body |= {"temperature": 0.6, "min_p": 0.05, "ignore_eos": True}
        body["seed"] = seed << 20 | index if served["seeded"] else None
        async with session.post(f"{url}/v1/completions", json=body) as response:
            if b'"length"' not in (reply := await response.read()):
                raise RuntimeError(f"the server answered {reply[-300:]!r}")

    async def ask_all() -> None:
        async with aiohttp.ClientSession(connector=aiohttp.TCPConnector(limit=0)) as session:
            await asyncio.gather(*(ask(session, index) for index in range(len(prompts))))

    asyncio.run(ask_all())
    return {}


def _client_alone(config: DictConfig, prompts: list) -> list[Measurement]:
    """The client's threads are all held to one core, and the server to the others."""
    suite, cores = config.suite, sorted(os.sched_getaffinity(0))
    command = [sys.executable, str(Path(__file__).parents[1] / "free_server.py"), config.model]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            assert server.stdout
            url = f"http://127.0.0.1:{int(server.stdout.readline())}"
            psutil.Process(server.pid).cpu_affinity(cores[1:] or cores)
            os.sched_setaffinity(0, cores[:1])  # The transport's thread inherits this.
            decoder = Decoder(config.model, remote_url=url, remote_concurrency=len(prompts))
            decode = partial(_decode, decoder, prompts, max_new_tokens=suite.free_tokens)
            contenders: dict[str, Round] = {
                "guard": partial(decode, **QUIET_GUARD),
                "with entropies": partial(decode, tau=1e9),
            }
            for contender in contenders.values():
                contender(0)
            tokens = len(prompts) * suite.free_tokens
            return _take_turns("a free server", contenders, suite.repeats, tokens)
        finally:
            os.sched_setaffinity(0, cores)
            server.kill()


def run(config: DictConfig) -> Iterator[Measurement]:
    suite, looping = config.suite, config.suite.looping
    prompts = gsm8k_prompts(config, suite.concurrency)
    yield from _client_alone(config, prompts)
    if not suite.url:
        return
    decoder = Decoder(config.model, remote_url=suite.url, remote_concurrency=suite.concurrency)
    served = decoder.describe()["remote"]
    decode = partial(_decode, decoder, prompts, max_new_tokens=suite.new_tokens, ignore_eos=True)
    contenders: dict[str, Round] = {
        "plain client": partial(_plain_client, suite.url, served, prompts, suite.new_tokens),
        "guard": partial(decode, **QUIET_GUARD),
        "with entropies": partial(decode, tau=1e9),
    }
    contenders["guard"](0)  # This puts the prompts into the server's cache for all.
    yield from _take_turns("no alarm", contenders, suite.repeats, len(prompts) * suite.new_tokens)

    sampler = {"max_new_tokens": looping.new_tokens, "temperature": looping.temperature}
    decode = partial(_decode, decoder, gsm8k_prompts(config, looping.prompts), **sampler)
    contenders = {
        "vanilla": partial(decode, monitor=False),
        "guard": partial(decode, control="guard"),
    }
    yield from _take_turns("loops", contenders, looping.repeats)
