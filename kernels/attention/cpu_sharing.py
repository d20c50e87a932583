"""Find neighbouring tiles whose contexts begin with the same pages, as an item's samples do."""

from typing import Any

import numpy as np

from ecusum_fast.kernels.attention.cpu_plan import SPAN, SPAN_BLOCKS
from ecusum_fast.kernels.attention.paging import PAGE
from ecusum_fast.kernels.support.jit import allocating_helper, helper

MOST_SHARED_ROWS = 64  # Their arithmetic hides any read, and more would only make tasks fewer.
# Each tile has these. The first BLOCKS of its context are read with its neighbours', which leaves
# its first head's softmaxes among the parts from PREFIX on, and each next head's STRIDE further.
BLOCKS, PREFIX, STRIDE = range(3)


@helper
def _common_spans(first: Any, second: Any, pages: Any) -> int:
    """Count the spans that all tokens of both tiles see whole, in the same pages."""
    most, same = (min(first[2], second[2]) + 1) // PAGE, 0
    while same < most and pages[first[3] + same] == pages[second[3] + same]:
        same += 1
    return same * PAGE // SPAN


@allocating_helper
def plan_sharing(tiles: Any, pages: Any, group: int, kv_heads: int, most_tiles: int) -> Any:
    """Return each run of sharing tiles as (first, end), what each tile shares, and the parts."""
    runs, shared = np.empty((len(tiles), 2), np.int64), np.zeros((len(tiles), 3), np.int64)
    count = first = parts = 0
    while first < len(tiles):
        end, rows, spans = first + 1, tiles[first, 1] * group, 0
        while end < min(len(tiles), first + most_tiles):
            more = tiles[end, 1] * group
            if not (rows and more) or rows + more > MOST_SHARED_ROWS:
                break
            common = _common_spans(tiles[first], tiles[end], pages)
            if common < max(spans, 1):
                break
            end, rows, spans = end + 1, rows + more, spans or common
        if spans:
            runs[count, 0], runs[count, 1], prefix = first, end, parts
            for index in range(first, end):
                own = shared[index]
                own[BLOCKS], own[PREFIX], own[STRIDE] = spans * SPAN_BLOCKS, prefix, rows
                prefix += tiles[index, 1] * group
            count, parts = count + 1, parts + rows * kv_heads
        first = end
    return runs[:count], shared, parts
