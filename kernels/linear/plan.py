"""What a CPU product is compiled for, and so where each byte of its operands stands."""

from typing import NamedTuple

import torch

from ecusum_fast.kernels.linear.packed import MAX_BLOCK, UNIT, Coding, PackedWeight
from ecusum_fast.kernels.support.dots import Arithmetic
from ecusum_fast.kernels.support.microkernel import GEOMETRY, Geometry
from ecusum_fast.kernels.support.vector_ir import LANES, LINE, has_feature

PADDING = 8  # Dense weights have a multiple of this many inputs.
# After a row's 16-bit integers: each block's step, and each group's sum as an integer and a float.
STEPS, SUMS, FLOAT_SUMS = (2 * MAX_BLOCK + index * LINE for index in range(3))
BY_INPUT = [4 * output + byte for byte in range(4) for output in range(4)]
AS_PAIRS = [4 * output + byte + later for byte in (0, 1) for output in range(4) for later in (0, 2)]


class Plan(NamedTuple):
    """A panel is `panel` outputs. Its weights are cut into slices of `depth` inputs."""

    arithmetic: Arithmetic
    stored: torch.dtype  # of the dense weights, or of the scales
    coding: Coding | None = None
    geometry: Geometry = GEOMETRY

    @property
    def vectors(self) -> int:
        return self.geometry.panel_vectors

    @property
    def panel(self) -> int:
        return self.vectors * LANES

    @property
    def rows(self) -> int:
        """The height of a full tile."""
        return self.geometry.sums // self.vectors

    @property
    def few_rows(self) -> int:
        """Up to this many, weights are unpacked in registers and never stored."""
        if self.coding is None:
            return self.rows
        return min(3 if self.coding.group == 16 else 4, self.rows)  # More would spill.

    @property
    def depth(self) -> int:
        return self.geometry.depth if self.arithmetic == "floats" else MAX_BLOCK

    @property
    def turn(self) -> int:
        """The inputs of one turn of a tile's loop."""
        return {"floats": 2, "integers": 8}.get(self.arithmetic, 4)

    @property
    def byte_order(self) -> list[int] | None:
        """Return how the 16 bytes of four outputs' words are stored, if not in their own order.

        AVX2 looks a table up by bytes. Joining those moves them, which this order undoes.
        """
        if not (self.coding and self.coding.table and has_feature("avx2")) or has_feature(
            "avx512f"
        ):
            return None
        return AS_PAIRS if self.arithmetic == "integers" else BY_INPUT

    @property
    def row_bytes(self) -> int:
        """Of one row of activations, in one slice."""
        if self.arithmetic == "integers":
            return FLOAT_SUMS + LINE
        return self.depth * (4 if self.arithmetic == "floats" else 2)

    @property
    def record(self) -> dict[str, int]:
        """Where each part of a packed block starts, in bytes, and where the block ends."""
        if (c := self.coding) is None:
            raise ValueError("dense weights have no blocks")
        size, groups = self.stored.itemsize, c.block // c.group if c.group else 0
        low, high = (bits * c.block // 8 for bits in c.planes)
        sizes = {"scales": size, "offsets": size * c.offsets, "zeros": int(c.zero is None)}
        sizes |= {"factors": groups, "minima": groups * c.offsets, "low": low, "high": high}
        starts, end = {}, 0
        for name, count in sizes.items():
            if count:
                starts[name], end = end, end + count * self.panel
        return starts | {"end": end}

    def weight_bytes(self, inputs: int) -> int:
        """Of one panel."""
        if self.coding is None:
            return inputs * self.panel * self.stored.itemsize
        return inputs * self.record["end"] // self.coding.block


def plan_for(
    weight: torch.Tensor | PackedWeight,
    geometry: Geometry = GEOMETRY,
    floats: Arithmetic = "floats",
    round_table: bool = False,
) -> Plan:
    """In a 16-bit model, integer codes meet integers. All other weights are taken as `floats`.

    With `round_table`, a table such as NF4's is rounded to integers too.
    """
    if isinstance(weight, torch.Tensor):
        return Plan(floats, weight.dtype, None, geometry)
    coding = weight.coding
    whole = coding.integers or (round_table and bool(coding.table) and not coding.group)
    whole = whole and weight.dtype.itemsize == 2 and has_feature("avx2")
    plan = Plan("integers" if whole else floats, weight.scales.dtype, weight.coding, geometry)
    block = max(UNIT, min(weight.coding.block, plan.depth))
    return plan._replace(coding=weight.coding._replace(block=block))
