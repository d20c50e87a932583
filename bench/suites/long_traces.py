"""Recorded traces through the real scheduler and drafter: steps, rows and the host's time.

No model runs, and the times are the host's alone. What the notes say of a GPU is an estimate from
the counts and its data sheet: no step can be quicker than its reads or its arithmetic.
"""

import time
from collections.abc import Iterator
from dataclasses import astuple, replace
from pathlib import Path
from typing import Any

import numpy as np
from omegaconf import DictConfig

from bench.measure import Measurement, rounds
from bench.scripted import ScriptedRunner, empty_network
from ecusum_fast.control.rules import Rules
from ecusum_fast.engine.backend import NativeBackend
from ecusum_fast.engine.capacity import Capacity, draft_sizes
from ecusum_fast.engine.cost import Work
from ecusum_fast.engine.models import hub
from ecusum_fast.engine.models.network import Shape
from ecusum_fast.engine.paging.pages import pages_for
from ecusum_fast.monitor.detectors import Redundancy
from ecusum_fast.policies import Guard, Vanilla
from ecusum_fast.recipe import Recipe
from ecusum_fast.scheduling.generation import Generation
from ecusum_fast.scheduling.sequence import Request
from ecusum_fast.settings import ModelSettings, Sampling
from ecusum_fast.tasks.vocabulary import Vocabulary
from ecusum_fast.traces.importing import import_traces

Script = tuple[list[int], list[int]]  # a prompt, and what follows it


class Replayer:
    def __init__(self, config: DictConfig) -> None:
        suite, tokenizer = config.suite, hub.load_tokenizer(ModelSettings(path=config.model))
        self._eos = tokenizer.eos_token_id
        self._vocabulary = Vocabulary(tokenizer, len(tokenizer))
        self.network = empty_network(Shape(**suite.shape), suite.layers)
        self._drafts = draft_sizes(self.network, suite.max_batch, suite.draft_tokens, on_cpu=False)
        self._max_batch = suite.max_batch
        self.scripts: list[Script] = [
            (self._vocabulary.encode(trace.item_id), [t for t in trace.token_ids if t != self._eos])
            for trace in import_traces(Path(suite.traces), config.model)
        ]

    def start(
        self, scripts: list[Script], gpu: Any, drafts: bool, guarded: bool = False
    ) -> tuple[Generation, ScriptedRunner]:
        sizes = (*self._drafts, gpu.free_rows) if drafts else ()
        capacity = Capacity(self._max_batch, 2048, pages_for(gpu.kv_tokens), *sizes)
        whole = [[*prompt, *tokens, self._eos] for prompt, tokens in scripts]
        runner = ScriptedRunner(self.network, capacity, whole)
        sampling = Sampling(max_new_tokens=max(len(tokens) for _, tokens in scripts) + 1)
        recipe = Recipe(sampling=sampling, policy=Vanilla())
        if guarded:  # With a threshold that it never reaches, since the scripts cannot be cut.
            detector = Redundancy(tau=1e9)
            recipe = Recipe(sampling=sampling, policy=Guard(), detector=detector)
        rules = Rules(recipe, self._vocabulary, self.network.shape.max_positions)
        generation = Generation(NativeBackend(runner), rules)
        for index, (prompt, _) in enumerate(scripts):
            generation.submit(Request(index, str(index), 0, prompt))
        return generation, runner


def estimated_seconds(runner: ScriptedRunner, gpu: Any) -> float:
    work, (tokens, rows, cache, pairs) = (
        Work.of(runner.network),
        np.array([astuple(step) for step in runner.counted], float).T,
    )

    def least(values: Any, products: Any) -> Any:
        return np.maximum(2 * values / gpu.bytes_per_second, 2 * products / gpu.flops)

    products = least(work.weights, tokens * (work.weights - work.head) + rows * work.head)
    return float((products + least(cache * work.cache, pairs * work.attention)).sum())


def whole_run(replayer: Replayer, name: str, gpu: Any, drafts: bool) -> Measurement:
    generation, runner = replayer.start(replayer.scripts, gpu, drafts)
    began, wrong = time.perf_counter(), 0
    for finished in generation.stream([]):
        wrong += sum(t.token_ids[:-1] != replayer.scripts[t.index][1] for t in finished)
    seconds, done = time.perf_counter() - began - runner.device_seconds, generation.activity()
    if wrong:
        raise RuntimeError(f"{wrong} traces differ from their recordings")
    turns = done.tokens - done.accepted_tokens
    notes = {
        "steps": done.steps,
        "tokens a sequence's step": round(done.tokens / turns, 2),
        "rows a token": round((turns + done.drafted_tokens) / done.tokens, 2),
        "preemptions": generation.backend.scheduler.preemptions,
    }
    if "flops" in gpu:
        notes["ESTIMATED device seconds"] = round(estimated_seconds(runner, gpu))
    return Measurement(name, "drafts" if drafts else "no drafts", [seconds], done.tokens, notes)


def _full_batch(replayer: Replayer, suite: DictConfig) -> Iterator[Measurement]:
    """The host's time for a step while every slot is taken. Each copy of a trace is a new item."""
    longest = sorted(replayer.scripts, key=lambda script: -len(script[1]))[: suite.max_batch // 4]
    scripts = [longest[slot % len(longest)] for slot in range(suite.max_batch)]
    scripts = [([slot, *prompt], tokens) for slot, (prompt, tokens) in enumerate(scripts)]
    gpu = suite.gpus[suite.host_gpu]
    engines = {
        "no drafts": replayer.start(scripts, gpu, False),
        "no drafts, guard": replayer.start(scripts, gpu, False, guarded=True),
        "drafts": replayer.start(scripts, gpu, True),
        "drafts, guard": replayer.start(scripts, gpu, True, guarded=True),
    }
    for generation, _ in engines.values():
        while generation.activity().tokens < suite.host_after * len(scripts):
            generation.step()
    results = {
        name: Measurement(f"a step of {len(scripts)} sequences", name, []) for name in engines
    }
    before = {name: generation.activity() for name, (generation, _) in engines.items()}
    for name in rounds(list(engines), suite.repeats):
        generation, runner = engines[name]
        began = time.perf_counter() - runner.device_seconds
        for _ in range(suite.host_steps):
            generation.step()
        seconds = time.perf_counter() - runner.device_seconds - began
        results[name].seconds.append(seconds / suite.host_steps)
    for name, (generation, _) in engines.items():
        now = generation.activity()
        tokens = (now.tokens - before[name].tokens) / (now.steps - before[name].steps)
        notes = {"tokens a step": round(tokens), "in flight at the end": now.in_flight}
        yield replace(results[name], extra=notes)


def run(config: DictConfig) -> Iterator[Measurement]:
    replayer = Replayer(config)
    yield from _full_batch(replayer, config.suite)
    for name, gpu in config.suite.gpus.items() if config.suite.whole_runs else ():
        for drafts in False, True:
            yield whole_run(replayer, name, gpu, drafts)
