"""Interleaved timing. A machine's speed drifts, so only ratios within one run mean anything."""

import statistics
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import torch


@dataclass
class Measurement:
    """`seconds[i]` of every contender of a case was taken in the same round."""

    case: str
    contender: str
    seconds: list[float]
    tokens: float | None = None
    extra: dict[str, Any] = field(default_factory=dict)

    @property
    def median(self) -> float:
        return statistics.median(self.seconds)

    def slowdowns(self, baseline: "Measurement") -> list[float]:
        """This contender's time for each token over the baseline's, round by round."""
        scale = (baseline.tokens or 1) / (self.tokens or 1)
        return [scale * a / b for a, b in zip(self.seconds, baseline.seconds, strict=False)]


def rounds(names: list[str], repeats: int) -> Iterator[str]:
    """Every name once in each round, with the order rotated so that none always goes first."""
    for index in range(repeats):
        shift = index % len(names)
        yield from names[shift:] + names[:shift]


def timed(function: Callable[[], object]) -> float:
    synchronize = torch.cuda.synchronize if torch.cuda.is_initialized() else lambda: None
    synchronize()
    start = time.perf_counter()
    function()
    synchronize()
    return time.perf_counter() - start


def interleave(
    case: str, contenders: dict[str, Callable[[], object]], repeats: int, tokens: int | None = None
) -> list[Measurement]:
    """Warm each contender up, then time it once a round, over enough calls to fill 20 ms."""
    calls = {}
    for name, function in contenders.items():
        function()
        calls[name] = max(1, int(0.02 / timed(function)))
    results = {name: Measurement(case, name, [], tokens) for name in contenders}

    def repeat(name: str) -> float:
        def many() -> None:
            for _ in range(calls[name]):
                contenders[name]()

        return timed(many) / calls[name]

    for name in rounds(list(contenders), repeats):
        results[name].seconds.append(repeat(name))
    return list(results.values())
