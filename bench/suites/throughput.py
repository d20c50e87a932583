"""Tokens a second, prefill included, beside transformers, vLLM and the products alone."""

from collections.abc import Iterator

from omegaconf import DictConfig

from bench.measure import Measurement
from bench.race import make_job, race
from bench.workload import gsm8k_prompts


def run(config: DictConfig) -> Iterator[Measurement]:
    suite = config.suite
    prompts = gsm8k_prompts(config, suite.prompts)
    for precision in suite.precision:
        jobs = {}
        for title in suite.contenders:
            name, _, own = title.partition("@")
            quantized = (own or precision) == "nf4"
            nf4_only = name in ("dequantized", "packed")
            applies = not name.startswith("vllm") if quantized else not nf4_only
            if applies:
                share = prompts[: suite.sequential_prompts] if name == "sequential" else prompts
                jobs[title] = make_job(config, name, own or precision, share)
        case = f"{precision}, {len(prompts)} x {suite.new_tokens}"
        yield from race(case, jobs, suite.repeats, suite.give_up)
