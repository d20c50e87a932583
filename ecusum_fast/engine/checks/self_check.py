"""Check the tuned kernels and a graph replay against the reference, on the device at hand."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch

from ecusum_fast.engine.checks import cache_cases
from ecusum_fast.engine.checks.cases import CASES, cases_for
from ecusum_fast.engine.checks.comparison import compare, compare_rows
from ecusum_fast.engine.checks.setup import KernelSetup
from ecusum_fast.engine.graphs import Capture
from ecusum_fast.engine.models.general.reference import full_precision
from ecusum_fast.engine.models.network import with_kernels
from ecusum_fast.engine.paging.batch import DRAFTED, Batch
from ecusum_fast.engine.paging.scheduler import Scheduler
from ecusum_fast.engine.paging.sequence import Sequence
from ecusum_fast.engine.runner import Runner
from ecusum_fast.kernels.decode_step.state import RowSettings
from ecusum_fast.kernels.forms import load_kernels
from ecusum_fast.kernels.support.runs import TARGET
from ecusum_fast.scheduling.sequence import Request

# These work in float32 on any logits, and their tokens must match exactly.
_ON_LOGITS = "decode_step", "greedy", "score", "divergence"
# These keep no state, so a forward pass may call two forms of them on the same inputs.
_STATELESS = "attention", "norm", "activation", "gate", "experts"
# A real model's attention scores can be so large that even their float32 rounding shows.
_FORWARD_TOLERANCE = 0.03


@dataclass(frozen=True)
class Check:
    name: str
    problem: str | None = None


def attempt(name: str, check: Callable[[], None]) -> Check:
    try:
        check()
    except Exception as error:  # Whatever a compiler or a driver raises is a finding.
        lines = str(error).strip().splitlines() or [""]
        return Check(
            name, f"{type(error).__name__}: {' ... '.join(dict.fromkeys([lines[0], lines[-1]]))}"
        )
    return Check(name)


def _check_case(
    probe: Callable[[KernelSetup], Iterator[torch.Tensor]], setup: KernelSetup, dtype: torch.dtype
) -> None:
    reference = replace(setup, kernels=load_kernels("reference"), device=torch.device("cpu"))
    for actual, expected in zip(probe(setup), probe(reference), strict=True):
        compare(actual, expected, dtype)


def verify_kernel(name: str, setup: KernelSetup) -> None:
    """Raise unless that kernel gives the reference's results."""
    _check_case(CASES[name], setup, torch.float32 if name in _ON_LOGITS else setup.dtype)


def verify_cache(setup: KernelSetup, kv_dtype: str) -> None:
    """Verify the two kernels that write and read a cache of that type."""
    for probe in cache_cases.rotary, cache_cases.attention:
        _check_case(probe, replace(setup, kv_dtype=kv_dtype), setup.dtype)


def check_kernel(name: str, setup: KernelSetup) -> Check:
    return attempt(name, partial(verify_kernel, name, setup))


def check_kernels(setup: KernelSetup) -> list[Check]:
    return [check_kernel(name, setup) for name in cases_for(setup)]


def _prefilled(runner: Runner) -> Scheduler:
    """Prefill up to three sequences, so that each is about to draw its first token."""
    capacity = runner.capacity
    scheduler = runner.scheduler()
    for index in range(min(3, capacity.max_batch, (capacity.pages + 1) // 2)):
        prompt = [(7 * index + 3 * offset) % runner.state.vocab for offset in range(4 + index)]
        scheduler.add(Sequence(Request(index, "check", 0, prompt)))
    while scheduler.waiting or any(sequence.pending_tokens > 1 for sequence in scheduler.running):
        chunks = [c._replace(size=c.size - c.draws, draws=False) for c in scheduler.schedule()]
        chunks = [chunk for chunk in chunks if chunk.size]
        if chunks:
            runner.step(Batch(chunks).plan(scheduler))
            scheduler.advance(chunks)
    return scheduler


def _rewinder(runner: Runner, batch: Batch) -> Callable[[], None]:
    """Return a function that resets what a step of that batch changes, so that it can run again."""
    targets = [] if batch.runs is None else batch.runs[:, TARGET].tolist()
    saved = [memory.states[targets] for memory in runner.memories]

    def rewind() -> None:
        runner.record.zero_()
        for sequence in batch.drawing:
            runner.state.load(sequence.slot, RowSettings(key=sequence.request.index))
        for memory, states in zip(runner.memories, saved, strict=True):
            memory.states[targets] = states

    return rewind


def _add_draft(runner: Runner, batch: Batch) -> None:
    """Give the first sequence a draft: the token that it draws, and up to two unlikely ones."""
    drawn = max(0, int(runner.step(batch)[0, 0]))
    batch.drafts = np.array([[drawn, 1, 2]] * len(batch.chunks), np.int32)
    batch.table[DRAFTED, 0] = min(3, runner.capacity.draft_tokens)


def _trial_batch(runner: Runner, mixed: bool) -> tuple[Scheduler, Batch]:
    """Build a step of single tokens or, if `mixed`, one in which a sequence has a few more."""
    scheduler = _prefilled(runner)
    if mixed:
        scheduler.running[0].inject([1, 2, 3][: runner.capacity.prefill_tokens - 1])
    return scheduler, Batch(scheduler.schedule()).plan(scheduler)


def _check_replay(runner: Runner, mixed: bool, drafted: bool) -> None:
    """Run one padded step from a graph, and then eagerly on the same kernels."""
    scheduler, batch = _trial_batch(runner, mixed)
    rewind = _rewinder(runner, batch)
    if drafted:
        rewind()
        _add_draft(runner, batch)
    rewind()
    replayed = torch.tensor(runner.step(batch.plan(scheduler)))
    rewind()
    runner.compute(runner.stage(batch, runner.graph_for(batch)[0]))
    compare(replayed, runner.record[: len(replayed)], runner.network.dtype)


def check_forward_pass(runner: Runner) -> list[Check]:
    """Return the kernels that differ from the reference on the activations of one real step.

    Each call is compared on its own inputs. Two whole passes would drift apart by no kernel's
    fault, wherever a rounded activation or the choice of an expert falls the other way.
    """
    network, reference = runner.network, load_kernels("reference")
    failures: dict[str, Check] = {}

    def compared(name: str, *given: Any, **options: Any) -> Any:
        results = [getattr(k, name)(*given, **options) for k in (network.kernels, reference)]
        actual, expected = (each[0] if isinstance(each, tuple) else each for each in results)
        if expected.isfinite().all():  # An overflow is the model's fault.
            check = attempt(
                name,
                partial(compare_rows, actual.flatten(), expected.flatten(), _FORWARD_TOLERANCE),
            )
            if check.problem:
                failures.setdefault(name, Check(name, f"in the forward pass, {check.problem}"))
        return results[0]

    kernels: dict = {name: partial(compared, name) for name in _STATELESS}
    tokens = runner.staged(runner.stage(_trial_batch(runner, mixed=True)[1]))
    with full_precision():
        with_kernels(network, replace(network.kernels, **kernels)).forward(tokens, runner.caches)
    return [*failures.values()]


def capture_and_check(
    runner: Runner, capture: Capture, verify: bool, mixed: bool = False, drafted: bool = False
) -> Check:
    """Capture and check the graphs of decode steps, of `mixed` ones, or of `drafted` ones."""
    name, record = "cuda_graph", runner.capture
    if mixed:
        name, record = "cuda_graph_mixed", runner.capture_mixed
    elif drafted:
        name, record = "cuda_graph_drafts", runner.capture_drafts

    def check() -> None:
        record(capture)
        if verify:
            _check_replay(runner, mixed, drafted)

    return attempt(name, check)
