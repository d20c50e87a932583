"""The contenders of `suite=long_context`. Each reads its prompts once, and then decodes in turns.

Like `contenders`, it is a script that also runs under vLLM's interpreter.
"""

import json
import os
import random
import sys
import time
from collections.abc import Callable, Generator
from typing import Any

Job = dict[str, Any]
Steps = Generator[list[int], None, None]
"""After each step, it yields how many tokens each sequence has drawn."""
SAMPLER: dict[str, Any] = {"temperature": 0.6, "min_p": 0.05, "ignore_eos": True}


def engine(job: Job) -> Callable[[list[list[int]]], Steps]:
    from ecusum_fast import Decoder
    from ecusum_fast.policies import Vanilla
    from ecusum_fast.recipe import Recipe
    from ecusum_fast.scheduling.sequence import Request
    from ecusum_fast.settings import Sampling

    sizes = {"kv_tokens": job["sequences"] * job["positions"], "max_batch": job["sequences"]}
    place = {"precision": job["precision"], "device": job["device"]}
    decoder = Decoder(job["model"], draft_tokens=0, **sizes, **place)
    sampling = Sampling(max_new_tokens=job["new_tokens"], **SAMPLER)

    def steps(prompts: list[list[int]]) -> Steps:
        generation = decoder.start(Recipe(sampling=sampling, policy=Vanilla()))
        for index, prompt in enumerate(prompts):
            generation.submit(Request(index, str(index), 0, prompt))
        sequences = list(generation.backend.scheduler.waiting)
        while not generation.step():
            yield [sequence.kept for sequence in sequences]

    return steps


def vllm(job: Job) -> Callable[[list[list[int]]], Steps]:
    from vllm import LLM, SamplingParams

    core = LLM(
        job["model"],
        dtype={"fp16": "float16", "bf16": "bfloat16", "fp32": "float32"}[job["precision"]],
        max_model_len=job["positions"],
        max_num_seqs=job["sequences"],
        skip_tokenizer_init=True,
        **job["vllm"],
    ).llm_engine
    sampling = SamplingParams(max_tokens=job["new_tokens"], detokenize=False, **SAMPLER)

    def steps(prompts: list[list[int]]) -> Steps:
        drawn = {f"{len(prompt)} {index}": 0 for index, prompt in enumerate(prompts)}
        for name, prompt in zip(drawn, prompts, strict=True):
            core.add_request(name, {"prompt_token_ids": prompt}, sampling)
        try:
            while max(drawn.values()) < job["new_tokens"]:
                drawn |= {out.request_id: len(out.outputs[0].token_ids) for out in core.step()}
                yield list(drawn.values())
        finally:
            core.abort_request(list(drawn))

    return steps


def _run_until(steps: Steps, tokens: int) -> list[int]:
    """Step until every sequence has drawn that many tokens."""
    return next(drawn for drawn in steps if min(drawn) >= tokens)


def serve() -> None:
    replies = os.fdopen(os.dup(1), "w", buffering=1)
    os.dup2(2, 1)
    job = json.loads(sys.stdin.readline())
    start, draw = {"engine": engine, "vllm": vllm}[job["contender"]](job), random.Random(0)

    def prompts(length: int) -> list[list[int]]:
        return [draw.choices(range(job["vocab"]), k=length) for _ in range(job["sequences"])]

    _run_until(start(prompts(40)), 3)
    steps, began = start(prompts(job["context"])), time.perf_counter()
    _run_until(steps, 1)
    prefill = {"prefill_seconds": time.perf_counter() - began}
    drawn = _run_until(steps, 3)
    print("{}", file=replies)
    for _ in sys.stdin:
        before, began = drawn, time.perf_counter()
        drawn = _run_until(steps, min(before) + job["steps"])
        reply = {"seconds": time.perf_counter() - began, "tokens": sum(drawn) - sum(before)}
        print(json.dumps(reply | prefill), file=replies)
    steps.close()


if __name__ == "__main__":
    serve()
