"""The product on each format's packed weights, beside that on the same shape expanded.

On a GPU, "library" expands a layer at each call and hands it to cuBLAS. On a CPU, "rounded" is
`model.product=rounded`.
"""

from collections.abc import Iterator
from functools import partial
from itertools import cycle
from typing import Any

import torch
from omegaconf import DictConfig

from bench.kernel_timer import KernelTimer
from bench.measure import Measurement
from ecusum_fast.cli.doctor.kernel_timings import NF4_LIKE
from ecusum_fast.engine.checks.packed_cases import random_weight
from ecusum_fast.engine.models.hardware import DTYPES, choose_backend
from ecusum_fast.engine.models.quantized.gguf_blocks import BLOCK_TYPES
from ecusum_fast.engine.models.quantized.nvfp4 import nvfp4_coding
from ecusum_fast.kernels.forms import load_kernels
from ecusum_fast.kernels.linear.packed import Coding, PackedKind

CODINGS = {name: (kind.coding, torch.float16) for name, kind in BLOCK_TYPES.items()}
CODINGS |= {
    "awq": (Coding(4, 128, None), torch.float16),
    "int8": (Coding(8, 256, None), torch.bfloat16),
    "fp8": (Coding(8, 128, e4m3=True), torch.float32),
    "nf4": (NF4_LIKE, torch.float32),
    "nvfp4": (nvfp4_coding(256), torch.float32),
}
"""Each format's, with the type of its scales."""


def run(config: DictConfig) -> Iterator[Measurement]:
    s, device = config.suite, torch.device(config.device)
    (outputs, inputs), dtype, form = s.shape, DTYPES[s.dtype], choose_backend("auto", device)

    timer, moved = KernelTimer(config.device), dict[str, float]()

    def copies(name: str, weight: Any, product: Any = "own") -> Iterator[Any]:
        prepare = load_kernels(form, product).prepare_linear
        clone = weight.clone if torch.is_tensor(weight) else partial(weight.map, torch.clone)
        count, moved[name] = -(-s.bytes // weight.nbytes), weight.nbytes
        made = [prepare(clone().to(device), None) for _ in range(count)]
        if product == "own":
            timer.tune(made, dtype)
        return cycle(made)

    products = {"expanded": copies("expanded", torch.randn(outputs, inputs).to(dtype), "auto")}
    for name in s.formats:
        weight = random_weight(PackedKind(*CODINGS[name], inputs), outputs, dtype)
        products[name] = copies(name, weight)
        if form == "triton":
            products[f"{name}, library"] = copies(f"{name}, library", weight, "library")
        elif weight.coding.table and not (weight.coding.integers or weight.coding.group):
            products[f"{name}, rounded"] = copies(f"{name}, rounded", weight, "rounded")
    for rows in s.rows:
        x = torch.randn(rows, inputs).to(device, load_kernels(form).activation_dtype(dtype))
        calls: dict = {n: lambda each=each, x=x: next(each)(x) for n, each in products.items()}
        yield from timer.measure(
            f"{rows} rows", calls, s.repeats, moved, 2 * rows * outputs * inputs
        )
