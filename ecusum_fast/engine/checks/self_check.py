"""Check the tuned kernels and a graph replay against the reference, on the device at hand."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch

from ecusum_fast.engine.checks import cache_probes
from ecusum_fast.engine.checks.probes import PROBES, Subject, probes_for
from ecusum_fast.engine.graphs import Capture
from ecusum_fast.engine.runner import Runner
from ecusum_fast.kernels.decode_step.state import RowSettings
from ecusum_fast.kernels.forms import load_kernels
from ecusum_fast.kernels.support.runs import TARGET
from ecusum_fast.models.network import with_kernels
from ecusum_fast.scheduling.batch import DRAFTED, Batch
from ecusum_fast.scheduling.scheduler import Scheduler
from ecusum_fast.scheduling.sequence import Request, Sequence

__all__ = ["Check", "Subject", "capture_and_check", "check_kernel", "check_kernels"]

# A few units of rounding in each type, relative to 1 + |expected|.
_TOLERANCE = {torch.float32: 1e-3, torch.float16: 1e-2, torch.bfloat16: 5e-2}
# These work in float32 on any logits, and their tokens must match exactly.
_ON_LOGITS = "decode_step", "greedy", "score", "divergence"


@dataclass(frozen=True)
class Check:
    name: str
    problem: str | None = None


class MismatchError(Exception):
    pass


def attempt(name: str, check: Callable[[], None]) -> Check:
    try:
        check()
    except Exception as error:  # Whatever a compiler or a driver raises is a finding.
        lines = str(error).strip().splitlines() or [""]
        return Check(
            name, f"{type(error).__name__}: {' ... '.join(dict.fromkeys([lines[0], lines[-1]]))}"
        )
    return Check(name)


def _compare(actual: torch.Tensor, expected: torch.Tensor, tolerance: float) -> None:
    actual, expected = actual.cpu().double(), expected.cpu().double()
    wrong = ~((actual - expected).abs() <= tolerance * (1 + expected.abs()))
    if wrong.any():
        got, wanted = float(actual[wrong][0]), float(expected[wrong][0])
        raise MismatchError(
            f"{int(wrong.sum())} of {wrong.numel()} values differ from the reference, "
            f"such as {got:.6g} for {wanted:.6g}"
        )


def _check_probe(
    probe: Callable[[Subject], Iterator[torch.Tensor]], subject: Subject, dtype: torch.dtype
) -> None:
    reference = replace(subject, kernels=load_kernels("reference"), device=torch.device("cpu"))
    for actual, expected in zip(probe(subject), probe(reference), strict=True):
        _compare(actual, expected, _TOLERANCE[dtype] if expected.is_floating_point() else 0)


def check_kernel(name: str, subject: Subject) -> Check:
    dtype = torch.float32 if name in _ON_LOGITS else subject.dtype
    return attempt(name, partial(_check_probe, PROBES[name], subject, dtype))


def check_kernels(subject: Subject) -> list[Check]:
    return [check_kernel(name, subject) for name in probes_for(subject)]


def check_cache(subject: Subject, kv_dtype: str) -> Check:
    """The two kernels that meet a cache of that type."""

    def check() -> None:
        for probe in cache_probes.rotary, cache_probes.attention:
            _check_probe(probe, replace(subject, kv_dtype=kv_dtype), subject.dtype)

    return attempt(f"cache_{kv_dtype}", check)


def _prefilled(runner: Runner) -> Scheduler:
    """Up to three sequences, each about to draw its first token."""
    capacity = runner.capacity
    scheduler = runner.scheduler()
    for index in range(min(3, capacity.max_batch, (capacity.pages + 1) // 2)):
        prompt = [(7 * index + 3 * offset) % runner.state.vocab for offset in range(4 + index)]
        scheduler.add(Sequence(Request(index, "check", 0, prompt), RowSettings(key=index), 8))
    while scheduler.waiting or any(sequence.pending > 1 for sequence in scheduler.running):
        chunks = [c._replace(size=c.size - c.draws, draws=False) for c in scheduler.schedule()]
        chunks = [chunk for chunk in chunks if chunk.size]
        if chunks:
            runner.step(Batch(chunks).plan(scheduler))
            scheduler.advance(chunks)
    return scheduler


def _rewinder(runner: Runner, batch: Batch) -> Callable[[], None]:
    """A function that puts back what a step of that batch changes, so that it can run again."""
    targets = [] if batch.runs is None else batch.runs[:, TARGET].tolist()
    saved = [memory.states[targets] for memory in runner.memories]

    def rewind() -> None:
        runner.record.zero_()
        for memory, states in zip(runner.memories, saved, strict=True):
            memory.states[targets] = states

    return rewind


def _add_draft(runner: Runner, batch: Batch) -> None:
    """For the first sequence: the token that it draws, and up to two that it hardly will."""
    drawn = max(0, int(runner.step(batch)[0, 0]))
    batch.drafts = np.array([[drawn, 1, 2]] * len(batch.chunks), np.int32)
    batch.table[DRAFTED, 0] = min(3, runner.capacity.draft_tokens)


def _check_replay(runner: Runner, mixed: bool, drafted: bool) -> None:
    """Run one padded step from a graph, eagerly, and without padding on the reference kernels."""
    scheduler, network = _prefilled(runner), runner.network
    if mixed:
        scheduler.running[0].inject([1, 2, 3][: runner.capacity.prefill_tokens - 1])
    batch = Batch(scheduler.schedule()).plan(scheduler)  # Each staging loads the same monitors.
    rewind = _rewinder(runner, batch)
    if drafted:
        _add_draft(runner, batch)
    rewind()
    replayed = torch.tensor(runner.step(batch.plan(scheduler)))
    rewind()
    layout = runner.stage(batch, runner.graph_for(batch)[0])
    logits = runner.compute(layout)[: len(replayed)].float()
    _compare(replayed, runner.record[: len(replayed)], _TOLERANCE[network.dtype])

    rewind()
    plain = with_kernels(network, load_kernels("reference"))
    tokens = runner.staged(runner.stage(batch))
    if runner.capacity.kv_dtype != "auto":  # Written again, some codes would round the other way.
        tokens = replace(tokens, cells=torch.full_like(tokens.cells, -1))
    expected = plain.forward(tokens, runner.caches).float()
    error = float((logits - expected).norm() / expected.norm())
    # Rounding builds up over the layers. Logits that overflow are the model's fault, not ours.
    if expected.isfinite().all() and not error <= 4 * _TOLERANCE[network.dtype]:
        raise MismatchError(f"the logits differ from the reference's by {error:.1%}")


def capture_and_check(
    runner: Runner, capture: Capture, verify: bool, mixed: bool = False, drafted: bool = False
) -> Check:
    """Of the graphs of decode steps, of `mixed` ones, or of `drafted` ones."""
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
