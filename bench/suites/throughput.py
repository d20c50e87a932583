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
        for name in suite.contenders:
            applies = name != "dequantized" if precision != "nf4" else not name.startswith("vllm")
            if applies:
                share = prompts[: suite.sequential_prompts] if name == "sequential" else prompts
                jobs[name] = make_job(config, name, precision, share)
        yield from race(f"{precision}, {len(prompts)} x {suite.new_tokens}", jobs, suite.repeats)
