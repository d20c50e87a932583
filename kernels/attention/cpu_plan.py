"""What the CPU's attention is compiled for, and so where each byte of its operands stands.

A context is read in blocks, and each span of blocks has a softmax of its own. The spans are joined
in order, whichever threads computed them. So a row's result is the same in any batch, bit for bit.
"""

from typing import NamedTuple

import torch

from ecusum_fast.kernels.attention.codes import code_bytes
from ecusum_fast.kernels.attention.paging import ANCHOR, PAGE
from ecusum_fast.kernels.support.dots import Arithmetic
from ecusum_fast.kernels.support.microkernel import GEOMETRY, MOST_ATTENTION_ROWS, Geometry
from ecusum_fast.kernels.support.vector_ir import LANES, LINE, has_feature

BLOCK_PAGES, SPAN_BLOCKS = 8, 4
BLOCK = BLOCK_PAGES * PAGE  # tokens
SPAN = SPAN_BLOCKS * BLOCK
LOWEST = -3e38  # the top score of a row that has seen no key yet

# A row of queries has a record. Its softmax comes first: the top score in base 2, the sum of its
# weights in 16 lanes, and its weighted sum of values. Three floats share the top score's line.
TOP, MASS, SUMS = 0, LINE, 2 * LINE
DECAY, WEIGHT_STEP, QUERY_STEP = 4, 8, 12

# A thread has a workspace. It lists the addresses of a block's slabs, and of the next block's. It
# holds the scale of the scores, the block's value scales, and one tile's scores and weights.
SLABS, NEXT_SLABS, SCALE = 0, 8 * BLOCK_PAGES, 16 * BLOCK_PAGES
ROW_BYTES = 4 * BLOCK
VALUE_SCALES = SCALE + LINE
SCORES = VALUE_SCALES + ROW_BYTES
WEIGHTS = SCORES + MOST_ATTENTION_ROWS * ROW_BYTES
ANCHOR_SCORES = WEIGHTS + MOST_ATTENTION_ROWS * ROW_BYTES
WORKSPACE = ANCHOR_SCORES + MOST_ATTENTION_ROWS * LINE

_LONGEST_INTEGER_HEAD = 512  # A longer one's sums could pass 32 bits.


class AttentionPlan(NamedTuple):
    arithmetic: Arithmetic
    stored: torch.dtype | str  # a type of floats, or a kind of `codes.py`
    dim: int
    geometry: Geometry = GEOMETRY

    @property
    def coded(self) -> bool:
        return isinstance(self.stored, str)

    @property
    def paired(self) -> bool:
        """Tell whether each lane multiplies two 16-bit numbers."""
        return self.arithmetic != "floats"

    @property
    def vectors(self) -> int:
        """Return the width of a full tile: pages of keys, or vectors of a value."""
        return self.geometry.attention_vectors

    @property
    def rows(self) -> int:
        """Return the height of a full tile."""
        return self.geometry.sums // self.vectors

    @property
    def element_bytes(self) -> int:
        return 1 if isinstance(self.stored, str) else self.stored.itemsize

    @property
    def halves(self) -> int:
        """Count the values in one stored element."""
        return 2 if self.stored == "int4" else 1

    @property
    def depth(self) -> int:
        """Count the stored elements of one key."""
        return code_bytes(self.stored, self.dim) if isinstance(self.stored, str) else self.dim

    @property
    def padded(self) -> int:
        """Count the stored elements of one value."""
        return self.depth + -self.depth % LANES

    @property
    def values(self) -> int:
        """Return where a slab has its values. Its keys come first."""
        return PAGE * self.depth * self.element_bytes

    @property
    def sides(self) -> int:
        """Return where a slab has its sides."""
        return self.values + PAGE * self.padded * self.element_bytes

    @property
    def side_bytes(self) -> int:
        return 2 * (ANCHOR + self.dim) * self.coded

    @property
    def slab_bytes(self) -> int:
        return -(-(self.sides + self.side_bytes) // LINE) * LINE

    @property
    def key_turns(self) -> int:
        """Count the turns of a tile's loop that one page's keys take."""
        return self.halves * self.depth // (1 + self.paired)

    @property
    def value_turns(self) -> int:
        passes = -(-self.padded // (self.vectors * LANES))
        return self.halves * passes * PAGE // (1 + self.paired)

    def most_prefetched(self, turns: int) -> int:
        """Return the bytes of a slab that each of a product's turns may have to ask for."""
        return -(-self.slab_bytes // (2 * turns))

    @property
    def query(self) -> int:
        """Return where a record has its query as floats, which is where its softmax ends."""
        return SUMS + 4 * self.halves * self.padded

    @property
    def operand(self) -> int:
        """Return where a record has its query as the tiles multiply it."""
        return self.query + 4 * self.halves * self.padded * self.paired

    @property
    def record_bytes(self) -> int:
        return self.query + 8 * self.halves * self.padded


def plan_attention(dtype: torch.dtype, kv_dtype: str, dim: int) -> AttentionPlan:
    """A 16-bit model multiplies pairs of 16-bit numbers, where the CPU does that faster."""
    plan = AttentionPlan("floats", dtype if kv_dtype == "auto" else kv_dtype, dim)
    if dtype.itemsize != 2 or plan.depth % 2:
        return plan
    if kv_dtype in ("int8", "int4"):
        fits = has_feature("avx2") and dim <= _LONGEST_INTEGER_HEAD
        return plan._replace(arithmetic="integers") if fits else plan
    # AMD's BF16 products are twice as fast as its float ones. Intel's are not, and lack SSE4a.
    pays = dtype == torch.bfloat16 and has_feature("avx512bf16") and has_feature("sse4a")
    return plan._replace(arithmetic="bf16") if pays else plan
