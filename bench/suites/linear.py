"""The CPU's matrix product at a model's shapes, beside oneDNN's in each precision that it has.

Each contender goes through enough copies of the weights to find them in memory, not in a cache, as
a step does. Beside oneDNN, the engine's kernels run on OpenMP's threads too.
"""

from collections.abc import Callable, Iterator
from functools import partial

import torch
from omegaconf import DictConfig

from bench.measure import Measurement, interleave
from ecusum_fast.engine.models.hardware import DTYPES
from ecusum_fast.kernels.linear.cpu import prepare_linear
from ecusum_fast.kernels.linear.onednn import OneDnnLinear
from ecusum_fast.kernels.linear.weights import Linear


def _makers(s: DictConfig) -> dict[str, tuple[Callable[..., Linear], torch.dtype]]:
    makers: dict = {f"engine {name}": (prepare_linear, DTYPES[name]) for name in s.dtype}
    makers["oneDNN fp32"] = OneDnnLinear, torch.float32
    for name in ("bf16", "fp16"):
        if getattr(torch.ops.mkldnn, f"_is_mkldnn_{name}_supported")():
            makers[f"oneDNN {name}"] = OneDnnLinear, DTYPES[name]
    return makers


def _through(products: list[Linear], x: torch.Tensor) -> None:
    for product in products:
        product(x)


def run(config: DictConfig) -> Iterator[Measurement]:
    s = config.suite
    if config.device != "cpu":
        raise ValueError("this suite times the CPU's product: add device=cpu")
    for name, (outputs, inputs) in s.shapes.items():
        weight, copies = torch.randn(outputs, inputs), -(-s.weights // (outputs * inputs))
        products = {
            title: [make(weight.to(dtype), None) for _ in range(copies)]
            for title, (make, dtype) in _makers(s).items()
        }
        for rows in s.rows:
            x = torch.randn(rows, inputs)
            calls: dict = {title: partial(_through, each, x) for title, each in products.items()}
            for result in interleave(f"{name}, {rows} rows", calls, s.repeats):
                rate = 2e-9 * rows * weight.numel() * copies / result.median
                result.extra["GFLOP/s"] = round(rate)
                yield result
