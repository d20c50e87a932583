"""The default threads beside a single one, on an idle machine and beside busy processes."""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial

import torch
from omegaconf import DictConfig

from bench.measure import Measurement, interleave
from bench.workload import gsm8k_prompts
from ecusum_fast import Decoder


def run(config: DictConfig) -> Iterator[Measurement]:
    suite, default = config.suite, torch.get_num_threads()
    decoder = Decoder(config.model, device="cpu", draft_tokens=0)
    prompts = gsm8k_prompts(config, suite.prompts)

    def decode(threads: int) -> None:
        torch.set_num_threads(threads)
        decoder.generate(prompts, "vanilla", max_new_tokens=suite.new_tokens, ignore_eos=True)

    contenders: dict = {f"{default} threads": partial(decode, default), "one": partial(decode, 1)}
    for busy in suite.busy:
        with ExitStack() as stack:
            for _ in range(busy):
                neighbour = subprocess.Popen([sys.executable, "-c", "while True: pass"])
                stack.callback(stack.enter_context(neighbour).kill)
            tokens = len(prompts) * suite.new_tokens
            yield from interleave(f"{busy} busy", contenders, suite.repeats, tokens)
