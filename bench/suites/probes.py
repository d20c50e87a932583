"""What a probe of every sequence in each gap adds to the time, here and through vLLM's API.

The batch stays full, and the contenders take turns after a few tokens. The prefill and the first
quarter of a gap are not timed, so each round holds exactly one probe of each sequence.
"""

from collections.abc import Iterator
from dataclasses import replace

from omegaconf import DictConfig

from bench.measure import Measurement
from bench.race import make_job, race
from bench.workload import gsm8k_prompts
from ecusum_fast.engine.models import hub
from ecusum_fast.policies.exits.settings import Exit
from ecusum_fast.settings import ModelSettings


def run(config: DictConfig) -> Iterator[Measurement]:
    suite, usual = config.suite, Exit()
    if suite.gap % (4 * suite.slice):
        raise ValueError("suite.gap must be a multiple of four times suite.slice")
    turns, skipped = suite.gap // suite.slice, suite.gap // suite.slice // 4
    suite.new_tokens = (suite.repeats + 1) * suite.gap
    tokenizer = hub.load_tokenizer(ModelSettings(path=config.model))
    # An open block keeps the probes coming after a model has written its box.
    opening, cue = (tokenizer.encode(t, add_special_tokens=False) for t in ("<think>\n", usual.cue))
    prompts = [prompt + opening for prompt in gsm8k_prompts(config, suite.prompts)]
    own = {"gap": suite.gap, "slice": suite.slice, "cue": cue, "probe_tokens": usual.max_tokens}
    precisions = {"engine": suite.precision}
    precisions |= {"vllm": suite.vllm_precision} if suite.vllm_python else {}
    jobs = {
        name: make_job(config, name, precision, prompts) | own | {"script": "probing.py"}
        for peer, precision in precisions.items()
        for name in (peer, f"{peer}_probed")
    }
    for result in race("probes", jobs, skipped + suite.repeats * turns):
        seconds = result.seconds[skipped:]
        rounds = [sum(seconds[first : first + turns]) for first in range(0, len(seconds), turns)]
        case = f"{result.contender.removesuffix('_probed')}, {len(prompts)} sequences"
        yield replace(result, case=case, seconds=rounds, tokens=len(prompts) * suite.gap)
