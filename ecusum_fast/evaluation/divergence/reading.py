"""Read one trace under two models in step, holding a stretch of each one's logits at a time."""

from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch

from ecusum_fast.decoder import Decoder
from ecusum_fast.engine.runner import on_device
from ecusum_fast.errors import UsageError
from ecusum_fast.kernels.divergence.layout import KL, LOG_MASSES, TOPS
from ecusum_fast.policies import Vanilla
from ecusum_fast.recipe import Recipe
from ecusum_fast.scheduling.generation import Generation
from ecusum_fast.scheduling.sequence import Reading, Request
from ecusum_fast.traces.trace import Trace

_LEAST_MASS = 0.01  # A token that neither model expects that often in a trace is not kept.
_SUMMED_ROWS = 32


def _logits(generation: Generation, trace: Trace) -> Iterator[torch.Tensor]:
    stretches: deque[torch.Tensor] = deque()
    reading = Reading(len(trace.prompt_ids), lambda _, logits: stretches.append(logits))
    generation.submit(Request(0, "", 0, trace.prompt_ids + trace.token_ids, reading=reading))
    while generation.in_flight:
        generation.step()
        while stretches:
            yield stretches.popleft()


def _in_step(left: Iterator[torch.Tensor], right: Iterator[torch.Tensor]) -> Iterator[tuple]:
    """The two may cut a trace at different places."""
    p, q = next(left, None), next(right, None)
    while p is not None and q is not None:
        rows = min(len(p), len(q))
        yield p[:rows].to(q.device), q[:rows]
        p = p[rows:] if rows < len(p) else next(left, None)
        q = q[rows:] if rows < len(q) else next(right, None)


class Comparer:
    """`watched` are tokens whose expected counts are kept however small they are."""

    def __init__(self, original: Decoder, given: Decoder, watched: list[int]) -> None:
        self._sides = [decoder.start(Recipe(policy=Vanilla())) for decoder in (original, given)]
        self._network, self._watched = self._sides[1].backend.runner.network, watched
        self.vocab = min(original.vocabulary.size, given.vocabulary.size)
        self.tokens = 0  # read so far

    def compare(
        self, trace: Trace, on_stretch: Callable[[], None] = lambda: None
    ) -> dict[str, Any]:
        """Compute the columns of `store.SCHEMA` that need the models."""
        device, parts = self._network.device, []
        masses = torch.zeros(2, self.vocab, dtype=torch.float64, device=device)
        for pair in _in_step(*(_logits(side, trace) for side in self._sides)):
            with on_device(device):
                out = self._network.kernels.divergence(*pair, self.vocab)
            for side, logits in enumerate(pair):
                self._add_mass(masses[side], logits, out[:, LOG_MASSES + side, None])
            parts.append(out.numpy(force=True))
            self.tokens += len(out)
            on_stretch()
        table, expected = np.concatenate(parts), masses.numpy(force=True)
        if not (sound := np.isfinite(table).all(axis=1)).all():
            raise UsageError(
                f"item {trace.item_id}: at token {sound.argmin()}, a model's logits held NaN or "
                "infinity. In fp16 or nf4 it has probably overflowed: try precision=bf16."
            )
        kept = expected.max(axis=0) >= _LEAST_MASS
        kept[[token for token in self._watched if token < self.vocab]] = True
        return {
            "kl": table[:, KL],
            "same_top": table[:, TOPS] == table[:, TOPS + 1],
            "mass_ids": np.flatnonzero(kept),
            "original_mass": expected[0, kept],
            "given_mass": expected[1, kept],
        }

    def _add_mass(
        self, total: torch.Tensor, logits: torch.Tensor, log_masses: torch.Tensor
    ) -> None:
        for first in range(0, len(logits), _SUMMED_ROWS):
            rows = slice(first, first + _SUMMED_ROWS)
            total += (logits[rows, : self.vocab] - log_masses[rows]).exp_().sum(dim=0)
