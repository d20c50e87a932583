"""The block sizes of Triton's packed product: those that a device may choose, by number of rows."""

from typing import Any, NamedTuple

import torch

from ecusum_fast.kernels.support.triton_launch import has_mma


class ProductBlocks(NamedTuple):
    """One program's share of a product. No choice changes a result beyond rounding."""

    rows: int
    outputs: int
    inputs: int  # in one turn of its loop, at most
    warps: int
    stages: int
    waves: int  # The inputs are split until each multiprocessor has about this many programs.


_FEW = (16, 16, 64, 1, 3, 4), (16, 128, 64, 4, 3, 4), (16, 64, 256, 4, 1, 4)
_SOME = (64, 64, 64, 4, 3, 2), (64, 64, 128, 4, 1, 2)
_MANY = (128, 64, 64, 4, 3, 2), (128, 128, 64, 8, 3, 2)
CANDIDATES = {
    rows: tuple(ProductBlocks(*sizes) for sizes in candidates)
    for rows, candidates in {16: _FEW, 64: _SOME, 128: _MANY, 256: _MANY, 512: _MANY}.items()
}
"""For products of up to that many rows. The first is the default. The last entry has no end."""
DEFAULT_BLOCKS = {rows: candidates[0] for rows, candidates in CANDIDATES.items()}
# Scalar products, before sm_80 or in float32, hold their operands in registers.
_SCALAR = ProductBlocks(16, 64, 32, 4, 2, 4)


def uses_matrix_units(device: torch.device, dtype: torch.dtype) -> bool:
    return has_mma(device) and dtype.itemsize == 2


def launch_options(x: torch.Tensor, blocks: ProductBlocks) -> tuple[dict[str, Any], int]:
    """The options of a product's launch, and the most inputs that it takes in a turn."""
    blocks = blocks if uses_matrix_units(x.device, x.dtype) else _SCALAR
    options = {"BLOCK_M": blocks.rows, "BLOCK_N": blocks.outputs}
    # The interpreter holds BF16 as integers, and would multiply them as such.
    options["WIDEN"] = x.device.type == "cpu" and x.dtype == torch.bfloat16
    return options | {"num_warps": blocks.warps, "num_stages": blocks.stages}, blocks.inputs
