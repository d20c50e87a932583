"""y = x W^T + b on prepacked weights, from and to float32 activations.

Weights stay as they are stored, in panels as wide as the CPU's tile. A few rows unpack them in
registers. For more, a slice of a panel is unpacked once into the first-level cache, and then serves
every row of the batch.
"""

from functools import cache, partial
from typing import Any

import numpy as np
import torch

from ecusum_fast.kernels.linear.cpu_routines import CHUNK, FEW_ROWS, routines
from ecusum_fast.kernels.linear.cpu_tasks import (
    GROUP,
    ROWS,
    expand_row,
    multiply_block,
    pack_rows,
    packed_width,
)
from ecusum_fast.kernels.linear.onednn import OneDnnLinear, is_right, rivals_onednn
from ecusum_fast.kernels.linear.packed import PackedWeight
from ecusum_fast.kernels.linear.panels import allocate_panels, padded_bias, write_panels
from ecusum_fast.kernels.linear.plan import Plan, plan_for
from ecusum_fast.kernels.linear.weights import Linear, Product, Weight, repacked
from ecusum_fast.kernels.support import simd
from ecusum_fast.kernels.support.host import floats, like, team
from ecusum_fast.kernels.support.jit import kernel
from ecusum_fast.kernels.support.tasks import count_shares, run_tasks, team_size
from ecusum_fast.kernels.support.vector_ir import LINE, has_feature

HAS_BF16, BF16 = has_feature("avx512bf16"), Plan("bf16", torch.bfloat16)


@kernel()
def _multiply(x: Any, order: Any, weights: Any, bias: Any, plan: Any, out: Any, crew: Any) -> None:
    (tokens, inputs), threads = x.shape, team_size(crew)
    blocks, width = (tokens + ROWS - 1) // ROWS, packed_width(plan, inputs)
    scratch = np.empty(tokens * width + LINE, np.uint8)
    packed = simd.address(simd.aligned(scratch))
    shares = count_shares(crew, tokens // blocks, x.size // blocks)
    run_tasks(crew, blocks * shares, pack_rows, (x, order, packed, plan, blocks, shares))

    # Small tasks let the threads end together. Only input that outgrows the cache needs groups.
    groups = len(weights)
    if min(tokens, ROWS) * width > plan[CHUNK] or tokens <= plan[FEW_ROWS]:
        wanted = max((groups + GROUP - 1) // GROUP, 4 * threads // blocks)
        groups = min(groups, (wanted + threads - 1) // threads * threads)
    job = packed, inputs, weights, bias, out, plan, blocks, groups
    run_tasks(crew, blocks * groups, multiply_block, job)
    simd.keep_alive(scratch)


@kernel()
def _look_up(ids: Any, order: Any, weights: Any, plan: Any, out: Any, crew: Any) -> None:
    run_tasks(crew, len(ids), expand_row, (ids, order, weights, plan, out))


def order_of(weight: torch.Tensor | PackedWeight) -> np.ndarray:
    """Empty where the inputs keep theirs."""
    order = getattr(weight, "order", None)
    return np.empty(0, np.int64) if order is None else order.numpy().copy()


class PanelLinear:
    """The Numba product. A row's result is the same, bit for bit, in any batch."""

    device = torch.device("cpu")

    def __init__(self, weight: Weight, bias: torch.Tensor | None, plan: Plan | None = None) -> None:
        weight = repacked(weight)
        self.plan, (self._outputs, self._inputs) = plan or plan_for(weight), weight.shape
        panels = allocate_panels(1, self._outputs, self._inputs, self.plan)
        write_panels(weight, panels[0], self.plan)
        self._weights = order_of(weight), panels[0].numpy()
        self._bias, self._routines = padded_bias(bias, panels, self.plan)[0], routines(self.plan)

    @property
    def route(self) -> str:
        return self.plan.arithmetic

    def __call__(self, x: Any) -> Any:
        tokens, inputs = x.shape
        if inputs != self._inputs:
            raise ValueError(f"the weights take {self._inputs} inputs, not {inputs}")
        out = np.empty((tokens, self._outputs), np.float32)
        if tokens:
            _multiply(floats(x), *self._weights, self._bias, self._routines, out, team())
        return like(x, out)

    def look_up(self, ids: torch.Tensor) -> torch.Tensor:
        rows = ids.numpy().astype(np.int64)
        if len(rows) and not 0 <= rows.min() <= rows.max() < self._outputs:
            raise IndexError(f"the table has {self._outputs} rows")
        out = np.empty((len(rows), self._inputs), np.float32)
        _look_up(rows, *self._weights, self._routines, out, team())
        return torch.from_numpy(out)


@cache
def _bf16_verdict(product: Product) -> tuple[bool, bool]:
    """Whether our `vdpbf16ps` tiles run, and whether oneDNN does."""
    library = torch.backends.mkldnn.is_available()
    own = partial(PanelLinear, bias=None, plan=BF16)
    if (library and product == "library") or not is_right(own):
        return False, library
    ours = not library or product == "own" or rivals_onednn(own)
    return ours, not ours


def choose_plan(weight: torch.Tensor | PackedWeight, product: Product) -> tuple[Plan, bool]:
    """And whether oneDNN would be better."""
    plan = plan_for(weight, round_table=product == "rounded")
    if not (HAS_BF16 and weight.dtype == torch.bfloat16 and plan.arithmetic == "floats"):
        return plan, False
    own, library = _bf16_verdict(product)
    # Integers hold a table far more exactly than the BF16 tiles would, and are no slower.
    return plan_for(
        weight, BF16.geometry, BF16.arithmetic, round_table=True
    ) if own else plan, library


def prepare_linear(weight: Weight, bias: torch.Tensor | None, product: Product = "auto") -> Linear:
    plan, library = choose_plan(weight := repacked(weight), product)
    if library and isinstance(weight, torch.Tensor):
        return OneDnnLinear(weight, bias)
    return PanelLinear(weight, bias, plan)
