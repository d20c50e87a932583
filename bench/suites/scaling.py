"""Time for each token and peak memory as the number of prompts grows, with a fixed pool."""

from collections.abc import Iterator

from omegaconf import DictConfig

from bench.measure import Measurement
from bench.race import make_job, race
from bench.workload import gsm8k_prompts


def run(config: DictConfig) -> Iterator[Measurement]:
    suite = config.suite
    prompts = gsm8k_prompts(config, max(suite.prompts))
    jobs = {
        f"{count} prompts": make_job(config, "monitor", suite.precision, prompts[:count])
        for count in suite.prompts
    }
    yield from race(f"{suite.new_tokens} new tokens", jobs, suite.repeats)
