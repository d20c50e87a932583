"""Decoding after long contexts, on random weights in the paper's model's shape. Prefill is apart.

The engine and vLLM read a random prompt for each sequence once, and then take turns at a few steps,
with sampling. The engine has its monitor on and no drafts. llama.cpp draws no tokens, and cannot
pause. So in each round it reads one prompt anew, and copies that to a cache for each sequence.
"""

import sys
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import torch
from omegaconf import DictConfig

from bench import llama
from bench.measure import Measurement
from bench.race import race
from ecusum_fast.cli.doctor.random_model import SIZES, byte_tokenizer, random_model
from ecusum_fast.engine.models.hardware import DTYPES

_PREFILL_CHUNK = 512  # No contender reads fewer prompt tokens in a step, while others decode.


def _write_model(suite: DictConfig, folder: Path) -> None:
    """A few of its tokens stand out, as they do after a trained model."""
    size = replace(SIZES[suite.size], layers=suite.layers)
    model = random_model(size, torch.device("cpu"), [*range(65, 73)]).to(DTYPES[suite.precision])
    model.save_pretrained(folder)
    byte_tokenizer(size.vocab).save_pretrained(folder)
    if "llama.cpp" in suite.contenders:
        llama.write_gguf(model, folder / "llama.cpp")


def _llama(suite: DictConfig, folder: Path, sequences: int, context: int) -> dict[str, Any]:
    kind = llama.GGUF_TYPES[DTYPES[suite.precision]].lower()
    arguments = ["-fa", "on", "-ctk", kind, "-ctv", kind, "-pps", *suite.llama_arguments]
    sizes = sequences, context, suite.steps
    result = llama.batched_bench(suite.llama_bench, folder / "llama.cpp", sizes, arguments)
    reply = {"seconds": result["t_tg"], "tokens": sequences * suite.steps}
    return reply | {"prefill_seconds": sequences * result["t_pp"]}


def _job(config: DictConfig, title: str, folder: Path, sequences: int, context: int) -> Any:
    suite, (name, _, precision) = config.suite, title.partition("@")
    if name == "llama.cpp":
        return partial(_llama, suite, folder, sequences, context)
    new_tokens = (sequences - 1) * context // _PREFILL_CHUNK + suite.repeats * suite.steps + 8
    return {
        "script": "long_steps.py",
        "python": suite.vllm_python if name == "vllm" else sys.executable,
        "contender": name,
        "model": str(folder),
        "device": config.device,
        "precision": precision or suite.precision,
        "vllm": {} if config.device == "cpu" else {"gpu_memory_utilization": 0.35},
        "vocab": SIZES[suite.size].vocab,
        "sequences": sequences,
        "context": context,
        "steps": suite.steps,
        "new_tokens": new_tokens,
        "positions": context + new_tokens + 32,
    }


def run(config: DictConfig) -> Iterator[Measurement]:
    suite = config.suite
    with TemporaryDirectory() as temporary:
        _write_model(suite, folder := Path(temporary))
        for context, sequences in product(suite.context, suite.sequences):
            jobs = {t: _job(config, t, folder, sequences, context) for t in suite.contenders}
            results = race(f"{sequences} x {context:,}", jobs, suite.repeats)
            yield from results
            for result in results:
                seconds = [result.extra.pop("prefill_seconds")]
                case = f"{result.case}, prefill"
                yield Measurement(case, result.contender, seconds, sequences * context)
