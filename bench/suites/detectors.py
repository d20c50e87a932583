"""The host's time for one live token under each detector, early and late in a long sequence."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from omegaconf import DictConfig

from bench.measure import Measurement, interleave
from ecusum_fast.monitor.detectors import BUILT_IN
from ecusum_fast.monitor.detectors.packed import pack
from ecusum_fast.monitor.watch import DetectorWatch, Watch, score_column

SCORES = [0.7, -0.5, 0.1, 0.3, 0.24, 0.0, 0.0, 0.9, -0.6]
TABLES = {
    "mgtb": {"table": [pack(np.linspace(0, 1, 5000))] * 5},
    "random": {"table": [pack([0.5, 5000, 100])]},
}


def _follow(watch: Watch, tokens: list[int], start: int, end: int) -> None:
    """It includes the backtrack to `start`."""
    watch.splice(start, (), [], SCORES)
    for position in range(start, end):
        watch.observe(position, tokens[position], SCORES)


def run(config: DictConfig) -> Iterator[Measurement]:
    suite, random = config.suite, np.random.default_rng(0)
    length = max(suite.positions) + suite.tokens
    # Phrases that come back at every distance, as they do in reasoning.
    phrases = random.integers(150_000, size=(length, 20))
    tokens = phrases[random.zipf(1.2, length // 20 + 1) % length].ravel().tolist()
    for name, detector in BUILT_IN.items():
        if score_column(detector):
            continue
        detector = detector.changed(**TABLES.get(name, {}))
        contenders: dict = {}
        for position in suite.positions:
            _follow(watch := DetectorWatch(detector, length), tokens, 0, position)
            call = partial(_follow, watch, tokens, position, position + suite.tokens)
            contenders[f"at token {position:,}"] = call
        yield from interleave(name, contenders, suite.repeats, suite.tokens)
