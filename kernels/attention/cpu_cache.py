"""The paged cache as the CPU kernels lay it out.

One head of one page is a *slab*: its keys, its values and any sides, in one run of memory. Pages
lie scattered, so each run costs a miss of the TLB, and fewer and longer ones are read faster.
"""

from dataclasses import dataclass

import numpy as np
import torch

from ecusum_fast.kernels.attention.codes import Sides
from ecusum_fast.kernels.attention.cpu_plan import AttentionPlan, plan_attention
from ecusum_fast.kernels.attention.paging import ANCHOR, PAGE, LayerCache
from ecusum_fast.kernels.support.host import allocate, as_array


@dataclass(frozen=True)
class CpuCache(LayerCache):
    """`keys`, `values` and `sides` are views of the slabs, and so are the arrays.

    An array has a row for each slab, whose layout gives both products whole vectors.
    """

    key_array: np.ndarray  # [slabs, head dim, PAGE]: a vector is a page's tokens
    value_array: np.ndarray  # [slabs, PAGE, head dim padded to whole vectors]
    side_array: np.ndarray | None
    plan: AttentionPlan


def allocate_cache(
    pages: int,
    kv_heads: int,
    head_dim: int,
    dtype: torch.dtype,
    device: torch.device,
    kv_dtype: str = "auto",
) -> CpuCache:
    """The memory is left untouched, so the system commits only the pages that get written."""
    plan = plan_attention(dtype, kv_dtype, head_dim)
    slabs = allocate((pages, kv_heads, plan.slab_bytes), torch.uint8)

    def part(start: int, end: int, stored: torch.dtype, *shape: int) -> torch.Tensor:
        return slabs[..., start:end].view(stored).unflatten(2, shape)

    def array(view: torch.Tensor) -> np.ndarray:
        is_fp8 = kv_dtype == "fp8" and view.itemsize == 1  # `simd.load` takes unsigned bytes so.
        return as_array((view.view(torch.uint8) if is_fp8 else view).flatten(0, 1))

    stored, sides = torch.int8 if plan.coded else dtype, None
    keys = part(0, plan.values, stored, plan.depth, PAGE)
    values = part(plan.values, plan.sides, stored, PAGE, plan.padded)
    if plan.coded:
        end = plan.sides + plan.side_bytes
        sides = Sides(kv_dtype, head_dim, part(plan.sides, end, torch.bfloat16, ANCHOR + head_dim))
    arrays = array(keys), array(values), array(sides.table) if sides else None
    return CpuCache(keys.transpose(2, 3), values[..., : plan.depth], *arrays, plan, sides=sides)
