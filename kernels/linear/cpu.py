"""y = x W^T + b on prepacked weights, with float32 activations.

Weights stay in their storage type (FP32, BF16, FP16 or NF4), in panels of 16 outputs. A slice of
a panel is widened once into the first-level cache and then serves every row of the batch, so all
four types run at the CPU's float32 speed. CPUs with BF16 dot products use oneDNN for BF16.
"""

from typing import Any

import numba
import numpy as np
import torch
from numba.extending import overload

from ecusum_fast.kernels.linear.weights import NF4_BLOCK, Linear, Nf4Weight, Weight
from ecusum_fast.kernels.support import simd
from ecusum_fast.kernels.support.host import as_array, threads
from ecusum_fast.kernels.support.jit import helper, kernel
from ecusum_fast.kernels.support.microkernel import TILE_ROWS, multiply_tile
from ecusum_fast.kernels.support.vector_ir import LANES, has_feature

DEPTH = 256  # A widened slice is 16 KB, half of a first-level cache.
ROWS = 192  # With GROUP panels, a block of inputs and its sums fit a second-level cache.
GROUP = 8
_SLICE, _SUMS = DEPTH * LANES, ROWS * GROUP * LANES


def _widen(source: Any, scales: Any, table: Any, depth: int, target: Any) -> None:
    """Write `depth` rows of a panel to `target` as floats. Compiled for each storage type."""
    raise NotImplementedError("only kernels call this")


@overload(_widen)
def _choose_widen(source: Any, scales: Any, table: Any, depth: int, target: Any) -> Any:
    def dense(source: Any, scales: Any, table: Any, depth: int, target: Any) -> None:
        for offset in range(0, depth * LANES, LANES):
            simd.store(target, offset, simd.load(source, offset))

    def nf4(source: Any, scales: Any, table: Any, depth: int, target: Any) -> None:
        entries = simd.load(table, 0)
        for block in range(depth // NF4_BLOCK):
            scale = simd.load(scales, block * LANES)
            for pair in range(block * NF4_BLOCK // 2, (block + 1) * NF4_BLOCK // 2):
                offset = pair * LANES
                high = simd.load_codes(source, offset, 4, entries)
                low = simd.load_codes(source, offset, 0, entries)
                simd.store(target, 2 * offset, high * scale)
                simd.store(target, 2 * offset + LANES, low * scale)

    return nf4 if source.dtype == numba.uint8 else dense


@helper
def _multiply_block(
    x: Any, rows: int, inputs: int, weight: Any, first: int, count: int, sums: Any
) -> None:
    """sums[panel, row, :16] for `rows` rows of `x` and `count` panels from `first` on."""
    panels, scales, table = weight
    wide = simd.stack(_SLICE)
    panel_size = panels.shape[1] * LANES
    slice_size = DEPTH * panel_size // inputs
    tiles = (rows + TILE_ROWS - 1) // TILE_ROWS
    pace = (slice_size // DEPTH + tiles - 1) // tiles
    for start in range(0, inputs, DEPTH):
        depth = min(DEPTH, inputs - start)
        for index in range(count):
            panel = first + index
            source = simd.at(panels, panel * panel_size + start // DEPTH * slice_size)
            scale = simd.at(scales, (panel * scales.shape[1] + start // NF4_BLOCK) * LANES)
            _widen(source, scale, simd.at(table, 0), depth, wide)
            # The next slice is fetched while this one is multiplied.
            if index + 1 < count:
                upcoming = simd.at(source, panel_size)
            elif start + DEPTH < inputs:
                upcoming = simd.at(source, slice_size - index * panel_size)
            else:
                upcoming = simd.at(panels, (panel + 1) * panel_size)
            for tile in range(tiles):
                ahead = simd.at(upcoming, tile * depth * pace)
                row = tile * rows // tiles
                height = (tile + 1) * rows // tiles - row
                a = simd.at(x, row * inputs + start)
                c = simd.at(sums, (index * ROWS + row) * LANES)
                multiply_tile(
                    height, depth, a, inputs, wide, LANES, c, LANES, start > 0, ahead, pace
                )


@helper
def _multiply_share(x: Any, weight: Any, bias: Any, out: Any, share: int, shares: int) -> None:
    """One thread's run of the (block of rows, panel) pairs."""
    tokens, inputs = x.shape
    outputs, panels = out.shape[1], weight[0].shape[0]
    blocks = (tokens + ROWS - 1) // ROWS
    sums = simd.stack(_SUMS)
    task, last = share * blocks * panels // shares, (share + 1) * blocks * panels // shares
    while task < last:
        block, first = divmod(task, panels)
        count = min(GROUP, panels - first, last - task)
        top = block * tokens // blocks
        rows = (block + 1) * tokens // blocks - top
        _multiply_block(simd.at(x, top * inputs), rows, inputs, weight, first, count, sums)
        for row in range(rows):
            for index in range(count):
                column = (first + index) * LANES
                value = simd.load(sums, (index * ROWS + row) * LANES)
                value = value + simd.load(simd.at(bias, 0), column)
                target = simd.at(out, (top + row) * outputs + column)
                simd.store_first(target, 1, outputs - column, value)
        task += count


@kernel(parallel=True)
def _multiply(
    x: Any, panels: Any, scales: Any, table: Any, bias: Any, out: Any, shares: int
) -> None:
    for share in numba.prange(shares):
        _multiply_share(x, (panels, scales, table), bias, out, np.int64(share), shares)


def _to_panels(matrix: torch.Tensor) -> np.ndarray:
    """[outputs, columns] to [outputs / 16, columns, 16], padded with zeros."""
    if missing := -len(matrix) % LANES:
        matrix = torch.nn.functional.pad(matrix, (0, 0, 0, missing))
    return as_array(matrix.unflatten(0, (-1, LANES)).transpose(1, 2).contiguous())


class PanelLinear:
    """The Numba product. A row's result is the same, bit for bit, in any batch."""

    def __init__(self, weight: Weight, bias: torch.Tensor | None) -> None:
        if isinstance(weight, Nf4Weight):
            self._outputs = len(weight.codes)
            self._weight = _to_panels(weight.codes), _to_panels(weight.scales), weight.table.numpy()
        else:
            self._outputs = len(weight)
            unused = np.empty((0, 0, LANES), np.float32), np.empty(0, np.float32)
            self._weight = _to_panels(weight), *unused
        self._bias = np.zeros(len(self._weight[0]) * LANES, np.float32)
        if bias is not None:
            self._bias[: self._outputs] = bias.float().numpy()

    def __call__(self, x: torch.Tensor) -> torch.Tensor:
        out = x.new_empty((x.shape[0], self._outputs))
        _multiply(x.contiguous().numpy(), *self._weight, self._bias, out.numpy(), threads())
        return out


class OneDnnLinear:
    """oneDNN's product, on weights that it reorders once."""

    def __init__(self, weight: torch.Tensor, bias: torch.Tensor | None) -> None:
        self._dtype = weight.dtype
        self._weight = torch.ops.mkldnn._reorder_linear_weight(weight.contiguous(), 64)
        self._bias = bias

    def __call__(self, x: torch.Tensor) -> torch.Tensor:
        product = torch.ops.mkldnn._linear_pointwise
        return product(x.to(self._dtype), self._weight, self._bias, "none", [], "").float()


def prepare_linear(weight: Weight, bias: torch.Tensor | None) -> Linear:
    native_bf16 = has_feature("avx512bf16") and torch.backends.mkldnn.is_available()
    if native_bf16 and isinstance(weight, torch.Tensor) and weight.dtype == torch.bfloat16:
        return OneDnnLinear(weight, bias)
    return PanelLinear(weight, bias)
