"""Four made-up regimes, to see what each detector can and cannot notice.

Every token is drawn from a distribution that the generator states, so the entropies and
log-probabilities are true ones, as they are for a real model.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from pydantic import Field

from ecusum_fast.monitor.detectors import Detector
from ecusum_fast.monitor.quality import NEVER
from ecusum_fast.monitor.replaying import replay
from ecusum_fast.monitor.rescoring import first_alarms
from ecusum_fast.settings import Score
from ecusum_fast.settings.base import Settings

VOCABULARY, CANDIDATES = 5000, 64
Steps = tuple[np.ndarray, np.ndarray]
"""The candidate tokens of each step and their logits, [steps, CANDIDATES] each."""


class Simulation(Settings):
    streams: int = Field(default=100, ge=1)
    length: int = Field(default=512, ge=2)
    seed: int = Field(default=0, ge=0)


def _varied(random: np.random.Generator, spread: np.ndarray) -> Steps:
    """New candidates at every step. A smaller spread of the logits is a higher entropy."""
    tokens = (
        random.integers(VOCABULARY, size=(len(spread), 1)) + np.arange(CANDIDATES)
    ) % VOCABULARY
    return tokens, random.normal(size=tokens.shape) * spread[:, None]


def _healthy(random: np.random.Generator, length: int) -> Steps:
    return _varied(random, np.full(length, 5.0))


def _loop(random: np.random.Generator, length: int) -> Steps:
    """Repeat a phrase of 6 to 24 tokens, each of which has a probability of about 0.99."""
    tokens, logits = _varied(random, np.zeros(length))
    logits[:, 0] = 8.75
    return tokens[np.arange(length) % random.integers(6, 25)], logits


def _drift(random: np.random.Generator, length: int) -> Steps:
    return _varied(random, np.linspace(2.5, 0.5, length))


def _collapse(random: np.random.Generator, length: int) -> Steps:
    before, after = _drift(random, length // 2), _loop(random, length - length // 2)
    return np.concatenate([before[0], after[0]]), np.concatenate([before[1], after[1]])


REGIMES: dict[str, Callable[[np.random.Generator, int], Steps]] = {
    "healthy": _healthy,
    "confident_loop": _loop,
    "uncertain_drift": _drift,
    "drift_then_loop": _collapse,
}


def _draw(random: np.random.Generator, steps: Steps) -> tuple[np.ndarray, ...]:
    """Draw the tokens, their entropies and their log-probabilities."""
    tokens, logits = steps
    log_p = logits - np.logaddexp.reduce(logits, axis=1, keepdims=True)
    chosen = np.arange(len(tokens)), (log_p + random.gumbel(size=log_p.shape)).argmax(axis=1)
    return tokens[chosen], -(np.exp(log_p) * log_p).sum(axis=1), log_p[chosen]


def simulate(simulation: Simulation, score: Score, detectors: list[Detector]) -> dict[str, Any]:
    """Return, by regime, each detector's detection rate and its statistic on the first stream."""
    regimes = {}
    for number, (name, regime) in enumerate(REGIMES.items()):
        random = np.random.default_rng([simulation.seed, number])
        streams = []
        for _ in range(simulation.streams):
            tokens, entropy, logprob = _draw(random, regime(random, simulation.length))
            streams.append(replay(tokens, entropy, logprob=logprob, score=score))
        alarmed = np.array([first_alarms(detectors, stream) for stream in streams]) != NEVER
        regimes[name] = {
            **{
                d.name: float(rate) for d, rate in zip(detectors, alarmed.mean(axis=0), strict=True)
            },
            "mean_entropy": float(np.mean([np.asarray(stream.entropy) for stream in streams])),
            "example": {
                d.name: d.statistic(streams[0]).astype(float).round(3).tolist() for d in detectors
            },
        }
    thresholds = {detector.name: detector.threshold for detector in detectors}
    return {**simulation.model_dump(), "thresholds": thresholds, "regimes": regimes}
