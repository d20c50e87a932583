"""The paged cache as the CPU kernels lay it out."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch

from ecusum_fast.kernels.attention.cpu_plan import AttentionPlan, plan_attention
from ecusum_fast.kernels.attention.paging import PAGE, LayerCache, storage_for
from ecusum_fast.kernels.support.host import allocate, as_array
from ecusum_fast.kernels.support.vector_ir import LANES


@dataclass(frozen=True)
class CpuCache(LayerCache):
    """`keys` and `values` are views of these, which give both products whole vectors."""

    key_array: np.ndarray  # [pages, kv heads, head dim, PAGE]: a vector is a page's tokens
    value_array: np.ndarray  # [pages, kv heads, PAGE, head dim padded to whole vectors]
    side_array: np.ndarray | None
    plan: AttentionPlan

    @cached_property
    def addresses(self) -> tuple[int, ...]:
        """Return where the keys, the values and the sides start."""
        arrays = self.key_array, self.value_array, self.side_array
        return tuple(0 if array is None else array.ctypes.data for array in arrays)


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
    sides, width, dtype = storage_for(pages, kv_heads, head_dim, dtype, kv_dtype, allocate)
    keys = allocate((pages, kv_heads, width, PAGE), dtype)
    values = allocate((pages, kv_heads, PAGE, width + -width % LANES), dtype)
    # To `simd.load`, unsigned bytes are FP8.
    arrays = [as_array(x.view(torch.uint8) if kv_dtype == "fp8" else x) for x in (keys, values)]
    views = keys.transpose(2, 3), values[..., :width]
    side_array = as_array(sides.table) if sides else None
    return CpuCache(*views, arrays[0], arrays[1], side_array, plan, sides=sides)
