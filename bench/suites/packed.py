"""A quantized model at several batch sizes: packed, expanded, and in llama.cpp.

Each batch is timed as a whole, and over its decoding alone. For the engine, that is the steps
after the last prompt's, with sampling and the monitor.
"""

import json
import os
import subprocess
import time
from collections.abc import Iterator
from functools import partial
from typing import Any

import torch
from omegaconf import DictConfig

from bench.measure import Measurement, rounds
from bench.workload import gsm8k_prompts
from ecusum_fast import Decoder
from ecusum_fast.kernels.support.openmp import SHORT_SPIN
from ecusum_fast.policies import Vanilla
from ecusum_fast.recipe import Recipe
from ecusum_fast.scheduling.sequence import Request
from ecusum_fast.settings import Sampling

_ENGINES: dict[str, dict[str, Any]] = {
    "packed": {"draft_tokens": 0},
    "drafts": {},
    "expanded": {"draft_tokens": 0, "expand": True},
}


def _engine(decoder: Decoder, suite: DictConfig, prompts: list[list[int]]) -> tuple[float, float]:
    """Seconds for each token: while decoding, and in all."""
    sampling = Sampling(max_new_tokens=suite.new_tokens, ignore_eos=suite.ignore_eos)
    generation = decoder.start(Recipe(sampling=sampling, policy=Vanilla()))
    scheduler, began = generation.backend.scheduler, time.perf_counter()
    for index, prompt in enumerate(prompts):
        generation.submit(Request(index, str(index), 0, prompt))
    while scheduler.waiting or any(sequence.pending_tokens > 1 for sequence in scheduler.running):
        generation.step()
    filled, early = time.perf_counter(), generation.activity().tokens
    for _ in generation.stream([]):
        pass
    ended, drawn = time.perf_counter(), generation.activity().tokens
    return (ended - filled) / (drawn - early), (ended - began) / drawn


def _llama(model: str, suite: DictConfig, prompts: list[list[int]]) -> tuple[float, float]:
    """The engine's first token comes with its prompt, so this takes one step fewer than tokens."""
    count, new_tokens = len(prompts), suite.new_tokens
    if not suite.llama_bench:
        raise ValueError("the contender 'llama.cpp' needs suite.llama_bench")
    length = round(sum(map(len, prompts)) / count)
    options = {"-m": model, "-t": torch.get_num_threads(), "--output-format": "jsonl"}
    options |= {"-npl": count, "-npp": length, "-ntg": new_tokens - 1}
    options["-c"] = count * (length + new_tokens)
    words = [suite.llama_bench, *(word for pair in options.items() for word in pair)]
    environment = dict(item for item in os.environ.items() if item != SHORT_SPIN)
    command = list(map(str, [*words, *suite.llama_arguments]))
    done = subprocess.run(command, capture_output=True, text=True, env=environment, check=False)
    if not (rows := [line for line in done.stdout.splitlines() if line.startswith("{")]):
        raise RuntimeError(f"llama.cpp gave no result:\n{done.stderr[-2000:]}")
    result = json.loads(rows[0])
    return 1 / result["speed_tg"], result["t"] / (count * new_tokens)


def run(config: DictConfig) -> Iterator[Measurement]:
    suite, most = config.suite, max(config.suite.sequences)
    prompts = gsm8k_prompts(config, most * suite.repeats)
    if suite.prompt_tokens:  # A first token of its own keeps each from sharing another's pages.
        prompts = [[n, *prompt[: suite.prompt_tokens - 1]] for n, prompt in enumerate(prompts)]
    pool = most * (max(map(len, prompts)) + suite.new_tokens + 48)
    common = {"precision": suite.precision, "device": config.device, "max_batch": most}
    calls = {
        name: partial(_llama, config.model)
        if name == "llama.cpp"
        else partial(_engine, Decoder(config.model, kv_tokens=pool, **common, **_ENGINES[name]))
        for name in suite.contenders
    }
    for count in suite.sequences:
        tokens, parts = count * suite.new_tokens, ("decoding", "with prefill")
        results = [{n: Measurement(f"{count}, {p}", n, [], tokens) for n in calls} for p in parts]
        for turn, name in enumerate(rounds(list(calls), suite.repeats)):
            batch = prompts[turn // len(calls) * count :][:count]  # Each round has its own.
            for part, seconds in zip(results, calls[name](suite, batch), strict=True):
                part[name].seconds.append(seconds * tokens)
        yield from (result for part in results for result in part.values())
