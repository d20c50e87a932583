"""The decode step, monitor included, beside other ways to sample and take the entropy."""

import importlib.util
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import torch
import transformers
from omegaconf import DictConfig

from bench.contenders import MIN_P, TEMPERATURE
from bench.kernel_timer import KernelTimer
from bench.measure import Measurement
from ecusum_fast.engine.checks.setup import KernelSetup
from ecusum_fast.engine.models.hardware import DTYPES
from ecusum_fast.engine.tuning import workloads
from ecusum_fast.kernels.decode_step.state import RowSettings

_SHARED: dict[str, Any] = {"temperature": TEMPERATURE, "min_p": 0}
SAMPLERS = {
    "min_p": RowSettings(temperature=TEMPERATURE, min_p=MIN_P),
    "top_p": RowSettings(**_SHARED, top_p=0.95),
    "top_k": RowSettings(**_SHARED, top_p=0.95, top_k=20),
    "presence": RowSettings(**_SHARED, top_p=0.95, top_k=20, presence_penalty=1.5),
    "plain_scores": RowSettings(temperature=TEMPERATURE, min_p=MIN_P, measures_plain=True),
    "penalties": RowSettings(
        temperature=TEMPERATURE, min_p=MIN_P, repetition_penalty=1.1, frequency_penalty=0.3
    ),
}


def make_logits(batch: int, vocab: int, kind: str) -> torch.Tensor:
    """Peaked: eight candidates stand out of the noise. Flat: min-p keeps every token."""
    generator = torch.Generator().manual_seed(0)
    noise = torch.randn(batch, vocab, generator=generator)
    if kind == "flat":
        return noise * 0.1
    candidates = torch.randint(vocab, (batch, 8), generator=generator)
    return (noise * 2).scatter(1, candidates, 18 + torch.randn(batch, 8, generator=generator))


def _transformers(logits: torch.Tensor, row: RowSettings) -> tuple[torch.Tensor, ...]:
    """It is charged for no penalty."""
    processors = [transformers.TemperatureLogitsWarper(row.temperature)]
    processors += [transformers.TopKLogitsWarper(row.top_k)] if row.top_k else []
    processors += [transformers.TopPLogitsWarper(row.top_p)] if row.top_p < 1 else []
    processors += [transformers.MinPLogitsWarper(row.min_p)] if row.min_p else []
    p = transformers.LogitsProcessorList(processors)(None, logits.float()).softmax(dim=-1)
    return torch.multinomial(p, 1), torch.special.entr(p).sum(dim=-1)


def _direct(logits: torch.Tensor, uniform: torch.Tensor) -> tuple[torch.Tensor, ...]:
    z = (logits.float() - logits.amax(dim=-1, keepdim=True).float()) / TEMPERATURE
    weights = torch.where(z >= math.log(MIN_P), z.exp(), 0.0)
    mass = weights.sum(dim=-1, keepdim=True)
    token = (weights.cumsum(dim=-1) <= uniform * mass).sum(dim=-1, keepdim=True)
    token = token.clamp(max=logits.shape[1] - 1)
    entropy = mass.log() - (weights * z).sum(dim=-1, keepdim=True) / mass
    return token, entropy, z.gather(1, token) - mass.log()


def _flashinfer(logits: torch.Tensor) -> torch.Tensor:
    """The draw alone: FlashInfer gives no entropy."""
    from flashinfer import sampling

    return sampling.min_p_sampling_from_probs(sampling.softmax(logits.float(), TEMPERATURE), MIN_P)


def _contenders(
    setup: KernelSetup, logits: torch.Tensor, sampler: str
) -> dict[str, Callable[[], object]]:
    # As float32 words, since PyTorch's 16-bit maximum on a CPU is far slower than the memory.
    flat = logits.flatten()
    words = flat[: len(flat) // 2 * 2].view(torch.float32)
    contenders: dict[str, Callable[[], object]] = {
        "engine": workloads.decode_step(setup, logits, SAMPLERS[sampler]).call,
        "read": words.amax,
        "transformers": lambda: _transformers(logits, SAMPLERS[sampler]),
    }
    if sampler != "min_p":
        return contenders | {"min_p": workloads.decode_step(setup, logits, SAMPLERS["min_p"]).call}
    torch.compiler.reset()
    compiled = torch.compile(_direct, dynamic=False)
    uniform = torch.rand(len(logits), 1, device=logits.device)
    contenders["compiled"] = lambda: compiled(logits, uniform)
    if logits.is_cuda and importlib.util.find_spec("flashinfer"):
        contenders["flashinfer"] = lambda: _flashinfer(logits)
    return contenders


def run(config: DictConfig) -> Iterator[Measurement]:
    s, timer = config.suite, KernelTimer(config.device)
    for batch, vocab, dtype, kind, sampler in itertools.product(
        s.batch, s.vocab, s.dtype, s.logits, s.sampler
    ):
        logits = make_logits(batch, vocab, kind).to(config.device, DTYPES[dtype])
        setup = timer.setup("decode_step", DTYPES[dtype], logits=vocab)
        available = _contenders(setup, logits, sampler)
        chosen = {name: available[name] for name in s.contenders if name in available}
        case = f"{batch} x {vocab:,} {dtype} {kind} {sampler}"
        yield from timer.measure(case, chosen, s.repeats, logits.nbytes)
