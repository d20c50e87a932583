"""The contenders of `suite=probes`. Each turn goes on from the last, for a slice of tokens.

Like `contenders`, it is a script that also runs under vLLM's interpreter.
"""

import json
import os
import sys
import time
from collections.abc import Iterator
from typing import Any

Job = dict[str, Any]
Steps = Iterator[dict[str, int]]
"""After each step: the tokens drawn so far, and the probes that have ended with their tokens."""


def engine(job: Job, probes: bool) -> Steps:
    from ecusum_fast import Decoder
    from ecusum_fast.policies import Vanilla
    from ecusum_fast.policies.exits.settings import Exit
    from ecusum_fast.recipe import Recipe
    from ecusum_fast.scheduling.sequence import Request
    from ecusum_fast.settings import Reasoning, Sampling

    sizes = job["engine"] | {"max_batch": len(job["prompts"])}
    decoder = Decoder(job["model"], precision=job["precision"], device=job["device"], **sizes)
    sampling = Sampling(
        temperature=job["temperature"], max_new_tokens=job["new_tokens"], ignore_eos=True
    )
    generation = decoder.start(
        Recipe(
            sampling=sampling,
            policy=Vanilla(),
            reasoning=Reasoning(tags=("<think>", "</never>")),
            exit=Exit(name="record" if probes else "none", places="token", gap=job["gap"]),
        )
    )
    for index, prompt in enumerate(job["prompts"]):
        generation.submit(Request(index, str(index), 0, prompt))
    transcripts = [each.controller.transcript for each in generation.backend.scheduler.waiting]
    while generation.in_flight:
        generation.step()
        yield {
            "drawn": generation.activity().tokens,
            "probes": sum(len(transcript.probes) for transcript in transcripts),
            "probe tokens": sum(transcript.probe_tokens for transcript in transcripts),
        }


def vllm(job: Job, probes: bool) -> Steps:
    """The best case for a request for each probe: the sequence never waits for its answer, and the
    prefix cache has small blocks."""
    from vllm import LLM, SamplingParams

    core = LLM(
        job["model"],
        dtype={"fp16": "float16", "bf16": "bfloat16", "fp32": "float32"}[job["precision"]],
        max_model_len=max(map(len, job["prompts"])) + job["new_tokens"] + 64,
        enable_prefix_caching=True,
        block_size=32 if job["device"] == "cpu" else 16,
        **job["vllm"],
    ).llm_engine
    recipe = {"temperature": job["temperature"], "min_p": 0.05, "ignore_eos": True}
    sampling = SamplingParams(max_tokens=job["new_tokens"], detokenize=False, **recipe)
    greedy = SamplingParams(temperature=0, max_tokens=job["probe_tokens"], stop=["}"], logprobs=0)
    for index, prompt in enumerate(job["prompts"]):
        core.add_request(str(index), {"prompt_token_ids": prompt}, sampling)
    lengths, counts = {}, {"probes": 0, "probe tokens": 0}
    while core.has_unfinished_requests():
        for output in core.step():
            name, ids = output.request_id, list(output.outputs[0].token_ids)
            if name.startswith("probe"):
                counts["probes"] += output.finished
                counts["probe tokens"] += output.finished * (len(job["cue"]) + len(ids))
                continue
            lengths[name] = len(ids)
            if probes and len(ids) % job["gap"] == 0:
                prefix = {"prompt_token_ids": job["prompts"][int(name)] + ids + job["cue"]}
                core.add_request(f"probe {name} {len(ids)}", prefix, greedy)
        yield {"drawn": sum(lengths.values()), **counts}


def serve() -> None:
    replies = os.fdopen(os.dup(1), "w", buffering=1)
    os.dup2(2, 1)
    job = json.loads(sys.stdin.readline())
    peer, _, probes = job["contender"].partition("_")
    steps = {"engine": engine, "vllm": vllm}[peer](job, bool(probes))
    counts, tokens = next(steps), job["slice"] * len(job["prompts"])
    print("{}", file=replies)
    for turn, _ in enumerate(sys.stdin, 1):
        start = time.perf_counter()
        while counts["drawn"] < turn * tokens:
            counts = next(steps)
        reply = {"seconds": time.perf_counter() - start, "tokens": tokens}
        print(json.dumps(reply | counts), file=replies)


if __name__ == "__main__":
    serve()
