"""y = x W^T + b on prepacked weights, with float32 activations.

Weights stay in their storage type (FP32, BF16, FP16 or NF4), in panels as wide as the CPU's tile.
A slice of a panel is widened once into the first-level cache and then serves every row of the
batch, so all four types run at the CPU's float32 speed. CPUs with BF16 dot products use oneDNN for
BF16.
"""

from typing import Any

import numba
import numpy as np
import torch
from numba.extending import overload

from ecusum_fast.kernels.linear.panels import to_panels
from ecusum_fast.kernels.linear.weights import Linear, Nf4Weight, Weight
from ecusum_fast.kernels.support import simd
from ecusum_fast.kernels.support.host import floats, like, team
from ecusum_fast.kernels.support.jit import helper, kernel
from ecusum_fast.kernels.support.microkernel import CHUNK, DEPTH, PANEL, PANEL_ROWS, multiply_panel
from ecusum_fast.kernels.support.tasks import count_shares, run_tasks, team_size
from ecusum_fast.kernels.support.team import join_openmp
from ecusum_fast.kernels.support.vector_ir import LANES, LINE, has_feature

# A task is a block of at most ROWS rows times a group of at most GROUP panels.
ROWS, GROUP = 128, 8
_SLICE, _SUMS = DEPTH * PANEL, ROWS * GROUP * PANEL


def _first_tile(tile: Any, source: Any, scales: Any, table: Any, wide: Any) -> Any:
    """Multiply a slice straight from its storage, and return where it now stands as floats."""
    raise NotImplementedError("only kernels call this")


@overload(_first_tile, inline="always")
def _choose_first_tile(tile: Any, source: Any, scales: Any, table: Any, wide: Any) -> Any:
    lines = max(1, 2 * PANEL * source.dtype.bitwidth // 8 // LINE)

    def floats(tile: Any, source: Any, scales: Any, table: Any, wide: Any) -> Any:
        rows, pairs, a, c, accumulate, ahead, pace = tile
        multiply_panel(rows, pairs, a, source, wide, c, accumulate, ahead, pace, lines)
        return source

    def halves(tile: Any, source: Any, scales: Any, table: Any, wide: Any) -> Any:
        rows, pairs, a, c, accumulate, ahead, pace = tile
        multiply_panel(rows, pairs, a, source, wide, c, accumulate, ahead, pace, lines)
        return wide

    def nf4(tile: Any, source: Any, scales: Any, table: Any, wide: Any) -> Any:
        rows, pairs, a, c, accumulate, ahead, pace = tile
        _widen_nf4(source, scales, table, pairs, wide)
        multiply_panel(rows, pairs, a, wide, wide, c, accumulate, ahead, pace, 1)
        return wide

    return {numba.float32: floats, numba.uint8: nf4}.get(source.dtype, halves)


@helper
def _widen_nf4(source: Any, scales: Any, table: Any, pairs: int, wide: Any) -> None:
    """`scales` is a pointer, and the inputs that share each."""
    entries, (factors, span) = simd.load(table, 0), scales
    for block in range(2 * pairs // span):
        for column in range(0, PANEL, LANES):
            scale = simd.load(factors, block * PANEL + column)
            for pair in range(block * span // 2, (block + 1) * span // 2):
                high = simd.load_codes(source, pair * PANEL + column, 4, entries)
                low = simd.load_codes(source, pair * PANEL + column, 0, entries)
                simd.store(wide, 2 * pair * PANEL + column, high * scale)
                simd.store(wide, (2 * pair + 1) * PANEL + column, low * scale)


@helper
def pack_rows(arguments: Any, task: int, _thread: int) -> None:
    """Copy a share of a block of `x` to [slice, row, DEPTH], so that tiles read it in one run."""
    x, packed, width, blocks, shares = arguments
    (tokens, inputs), block, share = x.shape, task // shares, task % shares
    top = block * tokens // blocks
    rows = (block + 1) * tokens // blocks - top
    for row in range(share * rows // shares, (share + 1) * rows // shares):
        source = simd.at(x, (top + row) * inputs)
        for column in range(0, inputs, LANES):
            target = top * width + (column // DEPTH * rows + row) * DEPTH + column % DEPTH
            value = simd.load_first(source, column, inputs - column, 0.0)
            simd.store(simd.aligned(packed), target, value)


@helper
def _write_rows(sums: Any, rows: int, bias: Any, out: Any, stride: int, columns: int) -> None:
    for row in range(rows):
        for lane in range(0, min(columns, PANEL), LANES):
            value = simd.load(sums, row * PANEL + lane) + simd.load(bias, lane)
            simd.store_first(simd.at(out, row * stride + lane), 1, columns - lane, value)


@helper
def multiply_block(arguments: Any, task: int, _thread: int) -> None:
    packed, width, inputs, weights, scales, table, bias, out, blocks, groups = arguments
    (tokens, outputs), (panels, panel_size) = out.shape, weights.shape
    block, group = task // groups, task % groups
    top, first = block * tokens // blocks, group * panels // groups
    rows, last = (block + 1) * tokens // blocks - top, (group + 1) * panels // groups
    sums, wide = simd.stack(_SUMS), simd.stack(_SLICE)
    span = inputs * PANEL // max(1, scales.shape[1])

    # While a slice is multiplied, its tiles share out the prefetching of the next one.
    pair_size, tiles = 2 * panel_size // inputs, (rows + PANEL_ROWS - 1) // PANEL_ROWS
    pace = min(LINE, pair_size * weights.itemsize // tiles)
    first_pace = pair_size * weights.itemsize - pace * (tiles - 1)
    short, taller = rows // tiles, tiles - rows % tiles  # Tiles from `taller` on have a row more.
    chunks = (rows * inputs + CHUNK - 1) // CHUNK
    chunk = (inputs + chunks * DEPTH - 1) // (chunks * DEPTH) * DEPTH
    for low in range(0, inputs, chunk):
        high = min(low + chunk, inputs)
        for panel in range(first, last):
            following = (panel + 1) * panel_size + low // 2 * pair_size
            if panel + 1 == last:
                again = first * panel_size + high // 2 * pair_size
                following = again if high < inputs else last * panel_size
            c = simd.at(sums, (panel - first) * rows * PANEL)
            target = simd.at(out, top * outputs + panel * PANEL)
            for start in range(low, high, DEPTH):
                pairs, offset = min(DEPTH, high - start) // 2, panel * panel_size
                offset += start // 2 * pair_size
                upcoming = offset + pairs * pair_size if start + DEPTH < high else following
                scale = simd.at(scales, panel * scales.shape[1] + start // span * PANEL), span
                a, row = simd.at(simd.aligned(packed), top * width + start * rows), 0
                tile = short, pairs, a, c, start > 0, simd.at(weights, upcoming), first_pace
                b = _first_tile(tile, simd.at(weights, offset), scale, simd.at(table, 0), wide)
                for index in range(tiles):
                    height = short + (index >= taller)
                    a_rows, c_rows = simd.at(a, row * DEPTH), simd.at(c, row * PANEL)
                    if index:
                        fetched = pairs * (first_pace + (index - 1) * pace) // weights.itemsize
                        ahead, more = simd.at(weights, upcoming + fetched), start > 0
                        multiply_panel(height, pairs, a_rows, b, wide, c_rows, more, ahead, pace, 1)
                    if start + DEPTH >= inputs:
                        shift, columns = simd.at(bias, panel * PANEL), outputs - panel * PANEL
                        rows_out = simd.at(target, row * outputs)
                        _write_rows(c_rows, height, shift, rows_out, outputs, columns)
                    row += height


@kernel()
def _multiply(
    x: Any, weights: Any, scales: Any, table: Any, bias: Any, out: Any, crew: Any
) -> None:
    (tokens, inputs), threads = x.shape, team_size(crew)
    blocks, width = (tokens + ROWS - 1) // ROWS, (inputs + DEPTH - 1) // DEPTH * DEPTH
    packed = np.empty(tokens * width + LANES, np.float32)
    shares = count_shares(crew, tokens // blocks, x.size // blocks)
    run_tasks(crew, blocks * shares, pack_rows, (x, packed, width, blocks, shares))

    # Small tasks let the threads end together. Only input that outgrows the cache needs groups.
    groups = len(weights)
    if min(tokens, ROWS) * inputs > CHUNK:
        wanted = max((groups + GROUP - 1) // GROUP, 4 * threads // blocks)
        groups = min(groups, (wanted + threads - 1) // threads * threads)
    even = inputs + inputs % 2
    job = (packed, width, even, weights, scales, table, bias, out, blocks, groups)
    run_tasks(crew, blocks * groups, multiply_block, job)


class PanelLinear:
    """The Numba product. A row's result is the same, bit for bit, in any batch."""

    def __init__(self, weight: Weight, bias: torch.Tensor | None) -> None:
        if isinstance(weight, Nf4Weight):
            self._outputs, self._inputs = len(weight.codes), 2 * weight.codes.shape[1]
        else:
            self._outputs, self._inputs = weight.shape
        self._panels = to_panels(weight, bias)

    def __call__(self, x: Any) -> Any:
        tokens, inputs = x.shape
        if inputs != self._inputs:
            raise ValueError(f"the weights take {self._inputs} inputs, not {inputs}")
        out = np.empty((tokens, self._outputs), np.float32)
        if tokens:
            _multiply(floats(x), *self._panels, out, team())
        return like(x, out)


class OneDnnLinear:
    """oneDNN's product, on weights that it reorders once."""

    def __init__(self, weight: torch.Tensor, bias: torch.Tensor | None) -> None:
        self._dtype = weight.dtype
        self._weight = torch.ops.mkldnn._reorder_linear_weight(weight.contiguous(), 64)
        self._bias = bias

    def __call__(self, x: Any) -> Any:
        join_openmp()
        product, rows = torch.ops.mkldnn._linear_pointwise, torch.as_tensor(x).to(self._dtype)
        return like(x, product(rows, self._weight, self._bias, "none", [], "").float().numpy())


def prepare_linear(weight: Weight, bias: torch.Tensor | None) -> Linear:
    native_bf16 = has_feature("avx512bf16") and torch.backends.mkldnn.is_available()
    if native_bf16 and isinstance(weight, torch.Tensor) and weight.dtype == torch.bfloat16:
        return OneDnnLinear(weight, bias)
    return PanelLinear(weight, bias)
