"""Start throughput contenders side by side, and let them decode in turn."""

import json
import logging
import os
import select
import subprocess
import sys
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from bench import contenders
from bench.measure import Measurement, rounds
from ecusum_fast.kernels.support.openmp import SHORT_SPIN

logger = logging.getLogger(__name__)


def make_job(config: DictConfig, contender: str, precision: str, prompts: list) -> contenders.Job:
    """On a GPU the contenders are resident together, so each gets a pool that just fits."""
    suite, new_tokens = config.suite, config.suite.new_tokens
    ignore_eos, max_batch = suite.get("ignore_eos", True), suite.get("max_batch")
    if contender in contenders.FULL_LENGTH and (max_batch or not ignore_eos):
        raise ValueError(f"the contender '{contender}' takes neither max_batch nor an EOS")
    needed = sum(len(prompt) + new_tokens + 32 for prompt in prompts)
    return {
        "contender": contender,
        "model": suite.other_model if contender == "other" else config.model,
        "device": config.device,
        "precision": precision,
        "prompts": prompts,
        "new_tokens": new_tokens,
        "temperature": suite.get("temperature", contenders.TEMPERATURE),
        "ignore_eos": ignore_eos,
        "engine": {"kv_tokens": suite.get("kv_tokens", needed), "max_batch": max_batch},
        "vllm": {} if config.device == "cpu" else {"gpu_memory_utilization": 0.35},
        "python": suite.vllm_python if contender.startswith("vllm") else sys.executable,
    }


def peer_environment() -> dict[str, str]:
    """The peers keep their own OpenMP defaults. The engine sets its own again."""
    return dict(item for item in os.environ.items() if item != SHORT_SPIN)


def _ask(worker: Any, name: str, line: str, patience: float | None = None) -> Any:
    """The worker's reply, or None if it was stopped for taking more than `patience` seconds."""
    print(line, file=worker.stdin, flush=True)
    if not select.select([worker.stdout], [], [], patience)[0]:
        worker.kill()
        return None
    if not (reply := worker.stdout.readline()):
        raise RuntimeError(f"the contender '{name}' stopped; its output is above")
    return json.loads(reply)


def race(
    case: str, jobs: dict[str, Any], repeats: int, give_up: float | None = None
) -> list[Measurement]:
    """Each job is for a worker, or is a function that does one round and returns its reply.

    A contender that is stopped is credited with all its tokens, so its time is a lower bound.
    """
    results = {name: Measurement(case, name, []) for name in jobs}
    environment = peer_environment()
    with ExitStack() as stack:
        turns: dict[str, Callable[[float | None], Any]] = {}
        for name, job in jobs.items():
            if callable(job):
                turns[name] = lambda _patience, job=job: job()  # type: ignore[misc]
                continue
            if not job["python"]:
                raise ValueError(f"the contender '{name}' needs suite.vllm_python")
            script = Path(__file__).with_name(job.get("script", "contenders.py"))
            command, pipe = [job["python"], script], subprocess.PIPE
            process = subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True, env=environment)
            turns[name] = partial(_ask, stack.enter_context(process), name, "run")
            _ask(process, name, json.dumps(job))
        for name in rounds(list(jobs), repeats):
            if name not in turns:
                continue
            first = next(iter(results.values())).seconds
            patience = give_up * first[-1] if give_up and first else None
            if (reply := turns[name](patience)) is None:
                tokens = len(jobs[name]["prompts"]) * jobs[name]["new_tokens"]
                reply = {"seconds": patience, "tokens": tokens, "stopped": "unfinished"}
                del turns[name]
            logger.info("%s, %s: %s", case, name, reply)
            result, tokens = results[name], reply.pop("tokens")
            # A peer draws other tokens in each round, so its times are for the first one's count.
            result.tokens = result.tokens or tokens
            result.seconds.append(reply.pop("seconds") * result.tokens / tokens)
            result.extra = reply
    return list(results.values())
