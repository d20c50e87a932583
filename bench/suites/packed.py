"""A quantized model at several batch sizes: packed, expanded, and in llama.cpp.

Each batch is timed as a whole, and over its decoding alone. For the engine, that is the steps
after the last prompt's, with sampling and the monitor.
"""

import time
from collections.abc import Iterator
from functools import partial
from typing import Any

from omegaconf import DictConfig

from bench.llama import batched_bench
from bench.measure import Measurement, rounds
from bench.workload import gsm8k_prompts
from ecusum_fast import Decoder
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
    sizes = count, round(sum(map(len, prompts)) / count), new_tokens - 1
    result = batched_bench(suite.llama_bench, model, sizes, suite.llama_arguments)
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
