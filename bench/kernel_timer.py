"""Time kernels: on a GPU by the device's own time from a cold cache, and on a CPU by the clock."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch

from bench.cpu_limits import CpuLimits
from bench.measure import Measurement, interleave, rounds
from ecusum_fast.cli.doctor.random_model import TARGET, TARGET_VOCAB
from ecusum_fast.engine.checks.setup import KernelSetup
from ecusum_fast.engine.models.hardware import choose_backend
from ecusum_fast.engine.startup import is_compiled_for_gpu, stopwatch_for, tune_products, with_tuned
from ecusum_fast.engine.tuning.stopwatch import Call, Stopwatch
from ecusum_fast.engine.tuning.workloads import Limits, measure_limits
from ecusum_fast.kernels.forms import load_kernels


class KernelTimer:
    def __init__(self, device: str) -> None:
        self.device = torch.device(device)
        kernels = load_kernels(choose_backend("auto", self.device))
        self._setup = KernelSetup(kernels, self.device, torch.float16, TARGET, TARGET_VOCAB)

    def setup(
        self, tuned: str, dtype: torch.dtype, kv_dtype: str = "auto", **sizes: Any
    ) -> KernelSetup:
        """A model with those fields of `Shape`, and one kernel tuned as the engine would."""
        shape, vocab = replace(TARGET, **sizes), sizes.get("logits", TARGET_VOCAB)
        setup = replace(self._setup, dtype=dtype, kv_dtype=kv_dtype, shape=shape, vocab=vocab)
        return with_tuned(setup, tuned)

    def tune(self, products: list[Any], dtype: torch.dtype) -> None:
        """Give packed products the blocks that the engine would."""
        tune_products(replace(self._setup, dtype=dtype), products, library=False)

    def measure(
        self,
        case: str,
        contenders: dict[str, Call],
        repeats: int,
        moved_bytes: float | dict[str, float] = 0,
        operations: float = 0,
        cpu_limits: torch.dtype | None = None,
    ) -> list[Measurement]:
        """`moved_bytes` and `operations` are the least that a call needs, for all or for each.

        A CPU's results have their share of the limit if `cpu_limits` gives the model's type.
        """
        moved = (
            moved_bytes if isinstance(moved_bytes, dict) else dict.fromkeys(contenders, moved_bytes)
        )
        if not is_compiled_for_gpu(self._setup):
            if cpu_limits:
                return CpuLimits.of(cpu_limits).measure(
                    case, contenders, repeats, moved, operations
                )
            return interleave(case, contenders, repeats)
        results = {name: Measurement(case, name, []) for name in contenders}
        clocks = {name: self._clock(call, results[name]) for name, call in contenders.items()}
        for name in rounds(list(contenders), repeats):
            results[name].seconds.append(clocks[name]())
        for name, result in results.items():
            if moved[name]:
                least = self._limits.least_seconds(moved[name], operations)
                result.extra["share of the limit"] = round(least / result.median, 3)
        return list(results.values())

    def _clock(self, call: Call, result: Measurement) -> Callable[[], float]:
        call()  # An error here is the contender's own, and not a refusal to be captured.
        try:
            return self._stopwatch.prepare(call)
        except RuntimeError:  # It waits for the device, so the host's time is part of its own.
            result.extra["timed"] = "eagerly, from a warm cache"
            return Stopwatch(self.device, None).prepare(call)

    @cached_property
    def _stopwatch(self) -> Stopwatch:
        return stopwatch_for(self._setup)

    @cached_property
    def _limits(self) -> Limits:
        return measure_limits(self._setup, self._stopwatch.seconds)
