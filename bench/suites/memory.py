"""A fresh process's peak memory on a CPU, from loading to the end, over the weights' files.

The libraries are what the process holds after it has run a toy model. The tokenizer, the kernels of
the model's own formats and the activations all count against the engine.
"""

import multiprocessing
import resource
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import psutil
from omegaconf import DictConfig

from bench.measure import Measurement
from bench.workload import gsm8k_prompts
from ecusum_fast import Decoder
from ecusum_fast.cli.doctor.quick import small_model
from ecusum_fast.cli.doctor.random_model import byte_tokenizer
from ecusum_fast.engine.capacity import token_bytes


def measure(model: str, prompts: list, new_tokens: int, settings: dict) -> tuple[float, Any]:
    Decoder(small_model(), byte_tokenizer(), device="cpu", precision="fp16", kv_tokens=64)
    libraries, began = psutil.Process().memory_info().rss, time.perf_counter()
    tokens = sum(len(prompt) + new_tokens + 48 for prompt in prompts)
    decoder = Decoder(model, device="cpu", kv_tokens=tokens, **settings)
    loading = time.perf_counter() - began
    decoder.generate(prompts, max_new_tokens=new_tokens, ignore_eos=True)
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
    pool = tokens * token_bytes(decoder.engine.model.network)
    return loading, (peak, libraries, pool)


def run(config: DictConfig) -> Iterator[Measurement]:
    suite, path = config.suite, Path(config.model)
    size = sum(file.stat().st_size for file in path.glob("*.safetensors")) or path.stat().st_size
    prompts = gsm8k_prompts(config, suite.prompts)
    for expand in suite.expand:
        settings = {"expand": expand, "implementation": suite.implementation}
        # A spawned child would start from its parent's peak.
        with multiprocessing.get_context("forkserver").Pool(1) as fresh:
            seconds, sizes = fresh.apply(measure, (str(path), prompts, suite.new_tokens, settings))
        named = zip(("peak", "libraries", "pool", "file"), (*sizes, size), strict=True)
        notes = {f"{name} GB": round(count / 1e9, 2) for name, count in named}
        notes["the rest over the file"] = round((sizes[0] - sizes[1] - sizes[2]) / size, 2)
        yield Measurement("loading", f"expand={expand}", [seconds], extra=notes)
