"""Seeded packed weights of a model's kinds, and calls of the products on them."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import count
from typing import Any

import torch

from ecusum_fast.engine.checks.setup import KernelSetup
from ecusum_fast.kernels.linear.packed import PackedKind, PackedWeight


def random_weight(kind: PackedKind, outputs: int, dtype: torch.dtype) -> PackedWeight:
    """Its product with unit inputs is about 1."""
    coding, noise = kind.coding, torch.Generator().manual_seed(outputs)
    blocks, top = kind.inputs // coding.block, 2**coding.bits

    def integers(low: int, high: int, columns: int) -> torch.Tensor:
        return torch.randint(low, high, (outputs, columns), generator=noise, dtype=torch.int16)

    def floats(size: float) -> torch.Tensor:
        scale = size / coding.largest_factor / kind.inputs**0.5
        return ((1 + torch.rand(outputs, blocks, generator=noise)) * scale).to(kind.scales)

    codes = integers(0, top, kind.inputs).byte()
    integer_factors = coding.group and not coding.e4m3_factors
    if coding.e4m3:
        codes[codes & 127 == 127] = 0  # Those are NaN.
    parts = {"scales": floats(1 / max(map(abs, coding.table or [top])))}
    if coding.zero is None:
        parts["zeros"] = integers(0, top, blocks).byte()
    if coding.offsets:
        parts["offsets"] = floats(0.5)
    if coding.e4m3_factors:
        parts["factors"] = integers(0, 127, kind.inputs // coding.group).byte()
    for name in ("factors", "minima")[: 1 + coding.offsets] if integer_factors else ():
        least = 0 if coding.offsets else -coding.largest_factor
        parts[name] = integers(least, coding.largest_factor, kind.inputs // coding.group).char()
    order = torch.randperm(kind.inputs, generator=noise) if kind.reordered else None
    return replace(PackedWeight.of(coding, codes, **parts), order=order, dtype=dtype)


def linear(s: KernelSetup) -> Iterator[torch.Tensor]:
    """Few rows and many: whole, split, and by expanding. Only the Triton form has such routes."""
    calls = count()

    def fresh_inputs(rows: int, columns: int) -> torch.Tensor:
        """Differ from earlier calls, whose freed results could pass for ones never written."""
        return s.random(rows, columns).roll(next(calls), 1)

    for kind in s.packed:
        weight = random_weight(kind, 80, s.dtype).to(s.device)
        product: Any = s.kernels.prepare_linear(weight, s.random(80).to(s.dtype))
        for most_rows, processors in (99, 0), (99, 2), (0, 0):
            product.most_rows, product.processors = most_rows, processors
            yield from (product(fresh_inputs(rows, kind.inputs)) for rows in (3, 21))
        yield product.look_up(s.ints([79, 0, 5])).float() * kind.inputs**0.5
        for blocks in s.product_blocks:
            product.most_rows, product.blocks = 999, {999: blocks}
            for product.processors in 0, 8:
                yield product(fresh_inputs(blocks.rows + 5, kind.inputs))
