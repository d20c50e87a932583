"""Replay and the consecutive-repetition measure over trace length. Equal rates mean linear time."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from omegaconf import DictConfig

from bench.measure import Measurement, interleave
from ecusum_fast import replay
from ecusum_fast.traces.repetition import consecutive_repetition


def run(config: DictConfig) -> Iterator[Measurement]:
    random, sizes = np.random.default_rng(0), config.suite.tokens
    entropy = random.exponential(size=max(sizes))
    texts = {"varied": random.zipf(1.2, max(sizes)) % 150_000, "loop": np.arange(max(sizes)) % 7}
    for kind, tokens in texts.items():
        cases: dict[str, dict] = {
            "replay": {n: partial(replay, tokens[:n], entropy[:n]) for n in sizes},
            "repetition": {n: partial(consecutive_repetition, tokens[:n]) for n in sizes},
        }
        for name, calls in cases.items():
            contenders: dict = {f"{size:,} tokens": call for size, call in calls.items()}
            results = interleave(f"{name}, {kind}", contenders, config.suite.repeats)
            for size, result in zip(sizes, results, strict=True):
                result.tokens = size
                yield result
