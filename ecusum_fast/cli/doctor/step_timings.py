"""Whole steps by the host's clock, beside the steps of transformers' `generate`."""

import statistics
import time
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch.nn.attention import SDPBackend, sdpa_kernel
from transformers import DynamicCache

from ecusum_fast.cli.doctor.examination import Examination, Timing
from ecusum_fast.decoder import Decoder
from ecusum_fast.engine.checks.comparison import MismatchError
from ecusum_fast.engine.cost import Work
from ecusum_fast.engine.tuning.workloads import noise
from ecusum_fast.policies import Vanilla
from ecusum_fast.recipe import Recipe
from ecusum_fast.scheduling.sequence import Request
from ecusum_fast.settings import Sampling

_WARM_UP = 3  # steps before the timed ones


def _engine_seconds(exam: Examination, decoder: Decoder, batch: int) -> float:
    """Time steps. A prompt that is read earlier is shorter, so all reach the context together."""
    context, steps = exam.context, _WARM_UP + 2 * exam.size.rounds
    sampling = Sampling(max_new_tokens=context + steps, ignore_eos=True)
    generation = decoder.start(Recipe(sampling=sampling, policy=Vanilla()))
    random, scheduler = np.random.default_rng(batch), generation.backend.scheduler
    shrinking = 1 - 1 / scheduler.prefill_tokens
    for index in range(batch):
        length = round(context * shrinking ** (batch - 1 - index))
        prompt = random.integers(exam.size.vocab, size=length).tolist()
        generation.submit(Request(index, str(index), 0, prompt))
    while scheduler.waiting or any(sequence.pending_tokens > 1 for sequence in scheduler.running):
        generation.step()
    times = [exam.stopwatch.wall_seconds(generation.step) for _ in range(steps)]
    if len(scheduler.running) != batch:
        raise MismatchError(f"only {len(scheduler.running)} of {batch} sequences were decoding")
    return statistics.median(times[_WARM_UP:])


# cuDNN's attention plans anew for each length, which is no fair cost of a step.
@sdpa_kernel([SDPBackend.FLASH_ATTENTION, SDPBackend.EFFICIENT_ATTENTION, SDPBackend.MATH])
def _transformers_seconds(exam: Examination, model: Any, batch: int) -> float:
    """Time transformers' steps, with random keys and values in its default cache."""
    shape, context, sampling = exam.size.shape, exam.context, Sampling()
    cache, stamps = DynamicCache(), list[float]()
    for layer in range(exam.size.layers):
        keys = noise(exam.setup, batch, shape.kv_heads, context - 1, shape.head_dim).half()
        cache.update(keys, keys.clone(), layer)

    def note_time(ids: torch.Tensor, _scores: Any, **_: Any) -> torch.Tensor:
        int(ids[0, -1])  # Like `generate` itself in each step, this waits for the device.
        stamps.append(time.perf_counter())
        return torch.zeros(batch, dtype=torch.bool, device=ids.device)

    ids = torch.ones(batch, context, dtype=torch.long, device=exam.device)
    warnings.filterwarnings("ignore", "`past_key_values` is deprecated")  # Older releases need it.
    model.generate(
        ids,
        attention_mask=torch.ones_like(ids),
        past_key_values=cache,
        max_new_tokens=_WARM_UP + exam.size.rounds + 1,
        do_sample=True,
        temperature=sampling.temperature,
        min_p=sampling.min_p,
        top_k=0,
        stopping_criteria=[note_time],
    )
    return float(np.median(np.diff(stamps)[_WARM_UP:]))


def whole_steps(exam: Examination, precision: str) -> Iterator[Timing]:
    """Time steps with no drafts, so each is one token a sequence. transformers runs in FP16."""
    model, context, most = exam.model(), exam.context, max(exam.size.batches)
    pool = most * (context + 128) + 2 * context
    decoder = exam.decoder(model, precision, max_batch=most, kv_tokens=pool, draft_tokens=0)
    if fallbacks := decoder.describe()["fallbacks"]:
        raise MismatchError(f"the engine fell back: {fallbacks}")
    work, ours = Work.of(decoder.engine.model.network), {}

    def timing(who: str, batch: int, seconds: float, narrowing: float, note: str) -> Timing:
        moved = 2 * (work.weights * narrowing + batch * context * work.cache)
        operations = 2 * batch * (work.weights + context * work.attention)
        share = exam.limits.least_seconds(moved, operations) / seconds
        name = f"{who}, {batch} x {context:,} tokens"
        return Timing(name, seconds, share, f"{batch / seconds:,.0f} tokens/s{note}")

    for batch in exam.size.batches:
        ours[batch] = _engine_seconds(exam, decoder, batch)
        yield timing(f"step, {precision}", batch, ours[batch], work.narrowing, "")
    del decoder
    for batch in exam.size.batches if precision == "fp16" else ():
        seconds = _transformers_seconds(exam, model, batch)
        note = f", {seconds / ours[batch]:.1f} times the engine's time"
        yield timing("transformers' generate, fp16", batch, seconds, 1, note)
