"""The tasks of a CPU product, which call its plan's routines. Sizes and places are in bytes."""

from typing import Any

import numpy as np

from ecusum_fast.kernels.linear import cpu_routines as r
from ecusum_fast.kernels.linear.cpu_tiles import WIDE_FLOATS
from ecusum_fast.kernels.linear.packed import MAX_BLOCK
from ecusum_fast.kernels.linear.plan import PADDING
from ecusum_fast.kernels.support import simd
from ecusum_fast.kernels.support.atomics import call_address
from ecusum_fast.kernels.support.jit import helper
from ecusum_fast.kernels.support.microkernel import WIDEST_PANEL
from ecusum_fast.kernels.support.vector_ir import LANES, LINE

# A task is a block of at most ROWS rows times a group of at most GROUP panels.
ROWS, GROUP = 128, 8
_SUMS, _SLICE = ROWS * GROUP * WIDEST_PANEL, WIDE_FLOATS * WIDEST_PANEL


@helper
def packed_width(plan: Any, inputs: int) -> int:
    """Of a whole row of activations, as `pack_rows` writes it."""
    return (inputs + plan[r.DEPTH] - 1) // plan[r.DEPTH] * plan[r.ROW_BYTES]


@helper
def pack_rows(arguments: Any, task: int, _thread: int) -> None:
    """Write a share of a block of `x` as [slice, row], so that tiles read it in one run."""
    x, order, packed, plan, blocks, shares = arguments
    (tokens, inputs), block, share = x.shape, task // shares, task % shares
    top, depth, picked = block * tokens // blocks, plan[r.DEPTH], simd.stack(MAX_BLOCK)
    rows = (block + 1) * tokens // blocks - top
    for row in range(share * rows // shares, (share + 1) * rows // shares):
        values = simd.at(x, (top + row) * inputs)
        target = packed + top * packed_width(plan, inputs) + row * plan[r.ROW_BYTES]
        for start in range(0, inputs, depth):
            count, source = min(depth, inputs - start), picked
            if len(order):
                for index in range(count):
                    picked[index] = values[order[start + index]]
            elif count % LANES:
                for index in range(0, count, LANES):
                    vector = simd.load_first(values, start + index, count - index, 0.0)
                    simd.store(picked, index, vector)
            else:
                source = simd.at(values, start)
            call_address(plan[r.ROW], (count, simd.address(source), target))
            target += rows * plan[r.ROW_BYTES]


@helper
def _write_rows(sums: Any, rows: int, panel: int, bias: Any, out: Any, stride: int, n: int) -> None:
    for row in range(rows):
        for lane in range(0, min(n, panel), LANES):
            value = simd.load(sums, row * panel + lane) + simd.load(bias, lane)
            simd.store_first(simd.at(out, row * stride + lane), 1, n - lane, value)


@helper
def multiply_block(arguments: Any, task: int, _thread: int) -> None:
    packed, inputs, weights, bias, out, plan, blocks, groups = arguments
    (tokens, outputs), (panels, panel_bytes) = out.shape, weights.shape
    block, group = task // groups, task % groups
    top, first = block * tokens // blocks, group * panels // groups
    rows, last = (block + 1) * tokens // blocks - top, (group + 1) * panels // groups
    sums, wide = simd.stack(_SUMS), simd.address(simd.stack(_SLICE))
    width, depth, row_bytes = plan[r.PANEL], plan[r.DEPTH], plan[r.ROW_BYTES]
    base, slice_bytes = simd.address(simd.at(weights, 0)), plan[r.SLICE_BYTES]
    packed, zero = packed + top * packed_width(plan, inputs), np.int64(0)
    inputs += -inputs % PADDING
    if rows <= plan[r.FEW_ROWS]:
        for panel in range(first, last):
            w, c = base + panel * panel_bytes, simd.address(sums)
            call_address(plan[r.FEW], (rows, inputs, packed, w, zero, c, zero, zero, zero))
            shift, target = (
                simd.at(bias, panel * width),
                simd.at(out, top * outputs + panel * width),
            )
            _write_rows(sums, rows, width, shift, target, outputs, outputs - panel * width)
        return

    # While a slice is multiplied, its tiles share out the prefetching of the next one.
    turns, tiles = depth // plan[r.TURN], (rows + plan[r.TILE_ROWS] - 1) // plan[r.TILE_ROWS]
    turn_bytes = (slice_bytes + turns - 1) // turns
    pace = min(LINE, turn_bytes // tiles)
    first_pace = turn_bytes - pace * (tiles - 1)
    short, taller = rows // tiles, tiles - rows % tiles  # Tiles from `taller` on have a row more.
    slices = (inputs + depth - 1) // depth
    chunks = (rows * slices * row_bytes + plan[r.CHUNK] - 1) // plan[r.CHUNK]
    chunk = (slices + chunks - 1) // chunks
    for low in range(0, slices, chunk):
        high = min(low + chunk, slices)
        for panel in range(first, last):
            following = (panel + 1) * panel_bytes + low * slice_bytes
            if panel + 1 == last:
                again = first * panel_bytes + high * slice_bytes
                following = again if high < slices else last * panel_bytes
            shift, target = (
                simd.at(bias, panel * width),
                simd.at(out, top * outputs + panel * width),
            )
            for piece in range(low, high):
                count, more = min(depth, inputs - piece * depth), np.int64(piece > 0)
                w, row = base + panel * panel_bytes + piece * slice_bytes, 0
                ahead = w + slice_bytes if piece + 1 < high else base + following
                routine, stride = plan[r.FIRST_TILE], first_pace
                for index in range(tiles):
                    height, a = short + (index >= taller), packed + (piece * rows + row) * row_bytes
                    c = simd.at(sums, ((panel - first) * rows + row) * width)
                    call_address(
                        routine, (height, count, a, w, wide, simd.address(c), more, ahead, stride)
                    )
                    if piece + 1 == slices:
                        rows_out, left = simd.at(target, row * outputs), outputs - panel * width
                        _write_rows(c, height, width, shift, rows_out, outputs, left)
                    row, ahead = row + height, ahead + stride * turns
                    routine, stride = plan[r.TILE], pace


@helper
def expand_row(arguments: Any, task: int, _thread: int) -> None:
    """The weights of output `ids[task]`."""
    ids, order, weights, plan, out = arguments
    inputs, depth, width, wide = out.shape[1], plan[r.DEPTH], plan[r.PANEL], simd.stack(_SLICE)
    w, zero = simd.address(simd.at(weights, ids[task] // width * weights.shape[1])), np.int64(0)
    for start in range(0, inputs, depth):
        count = min(depth, inputs - start)
        padded, target = count + -count % PADDING, simd.address(wide)
        call_address(plan[r.EXPAND], (zero, padded, zero, w, target, zero, zero, zero, zero))
        column, w = simd.at(wide, ids[task] % width), w + plan[r.SLICE_BYTES]
        for index in range(count):
            out[task, order[start + index] if len(order) else start + index] = column[index * width]
