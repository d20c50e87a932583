"""Seeded calls of the kernels that read logits without drawing from them."""

import math
from collections.abc import Iterator

import torch

from ecusum_fast.engine.checks.setup import KernelSetup
from ecusum_fast.kernels.decode_step.state import PLAIN, Cuts
from ecusum_fast.kernels.divergence.layout import TOPS
from ecusum_fast.kernels.score.layout import TOP_IDS, TOP_LOGPROBS, WIDTH


def _logits(s: KernelSetup) -> torch.Tensor:
    """Return flat, sure, tied and broken logits, with padding that would win."""
    logits = s.random(4, s.shape.logits) * 2
    logits[1, s.vocab - 1], logits[2, [5, 6, s.vocab - 2]], logits[3, 3] = 25.0, 12.0, math.nan
    logits[:, s.vocab :] = 60.0
    return logits


def _comparable(x: torch.Tensor) -> torch.Tensor:
    return x.nan_to_num(1e3, 2e3, -2e3)


def score(s: KernelSetup) -> Iterator[torch.Tensor]:
    logits = _logits(s)
    for cuts, listed in (PLAIN, [3, 0, 5, 1]), (Cuts(2.0, -3.0, 20, 0.9), [-1, 2, 4, -1]):
        out = torch.ones(len(logits), WIDTH, dtype=torch.float32, device=s.device)
        s.kernels.score(logits, s.vocab, s.ints([7, 0, 6, 1]), s.ints(listed), out, cuts)
        yield from (out[:, TOP_IDS:TOP_LOGPROBS].long(), _comparable(out))


def divergence(s: KernelSetup) -> Iterator[torch.Tensor]:
    logits = _logits(s)
    out = _comparable(s.kernels.divergence(logits, logits[[0, 2, 1, 0]], s.vocab))
    yield from (out[:, TOPS : TOPS + 2].long(), out)
