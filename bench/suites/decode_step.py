"""The decode step, monitor included, beside other ways to sample and take the entropy."""

import importlib.util
import itertools
import math
from collections.abc import Callable, Iterator

import torch
from omegaconf import DictConfig
from transformers import MinPLogitsWarper, TemperatureLogitsWarper

from bench.contenders import MIN_P, TEMPERATURE
from bench.measure import Measurement, interleave
from ecusum_fast.kernels.decode_step.layout import RECORD_WIDTH
from ecusum_fast.kernels.decode_step.state import DecodeState, RowSettings
from ecusum_fast.kernels.forms import load_kernels
from ecusum_fast.models.hardware import DTYPES, choose_backend


def make_logits(batch: int, vocab: int, kind: str) -> torch.Tensor:
    """Peaked: eight candidates stand out of the noise. Flat: min-p keeps every token."""
    generator = torch.Generator().manual_seed(0)
    noise = torch.randn(batch, vocab, generator=generator)
    if kind == "flat":
        return noise * 0.1
    candidates = torch.randint(vocab, (batch, 8), generator=generator)
    return (noise * 2).scatter(1, candidates, 18 + torch.randn(batch, 8, generator=generator))


def _engine(logits: torch.Tensor) -> Callable[[], object]:
    (batch, vocab), device = logits.shape, logits.device
    state = DecodeState(batch, vocab, device)
    for slot in range(batch):  # The monitor starts with full windows.
        settings = RowSettings(key=slot, temperature=TEMPERATURE, min_p=MIN_P)
        state.load(slot, settings, range(128), [1.0] * 128)
    slots = torch.arange(batch, dtype=torch.int32, device=device)
    record = torch.empty(batch, RECORD_WIDTH, device=device)
    step = load_kernels(choose_backend("auto", device)).decode_step
    return lambda: step(logits, slots, state, record)


def _transformers(logits: torch.Tensor) -> tuple[torch.Tensor, ...]:
    scores = TemperatureLogitsWarper(TEMPERATURE)(None, logits.float())
    p = MinPLogitsWarper(MIN_P)(None, scores).softmax(dim=-1)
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


def _contenders(logits: torch.Tensor) -> dict[str, Callable[[], object]]:
    torch.compiler.reset()
    compiled = torch.compile(_direct, dynamic=False)
    uniform = torch.rand(len(logits), 1, device=logits.device)
    # As float32 words, since PyTorch's 16-bit maximum on a CPU is far slower than the memory.
    flat = logits.flatten()
    words = flat[: len(flat) // 2 * 2].view(torch.float32)
    contenders = {
        "engine": _engine(logits),
        "read": words.amax,
        "compiled": lambda: compiled(logits, uniform),
        "transformers": lambda: _transformers(logits),
    }
    if logits.is_cuda and importlib.util.find_spec("flashinfer"):
        contenders["flashinfer"] = lambda: _flashinfer(logits)
    return contenders


def run(config: DictConfig) -> Iterator[Measurement]:
    s = config.suite
    for batch, vocab, dtype, kind in itertools.product(s.batch, s.vocab, s.dtype, s.logits):
        available = _contenders(make_logits(batch, vocab, kind).to(config.device, DTYPES[dtype]))
        chosen = {name: available[name] for name in s.contenders if name in available}
        yield from interleave(f"{batch} x {vocab:,} {dtype} {kind}", chosen, s.repeats)
