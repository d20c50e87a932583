"""The block sizes of Triton's attention: those that a device may choose, and their limits."""

from typing import NamedTuple

import torch
import triton

from ecusum_fast.kernels.attention.triton_sharing import MOST_MEMBERS
from ecusum_fast.kernels.support.triton_launch import has_mma

SCALAR_ROWS = 16  # of a program, on a GPU whose products take no matrix instructions


class Blocks(NamedTuple):
    """How the work on one kind of tile is cut up. No choice changes a result beyond rounding.

    Triton divides its stages between the page table and the pages, so five stages keep two blocks
    of keys and values in flight, and seven keep three.
    """

    key_bytes: int  # in one block
    warps: int
    stages: int
    programs: int  # Contexts are split until there are about this many pieces.


class Sharing(NamedTuple):
    """Single tokens read their shared pages once, in teams whose heads fill up to this many rows.

    Every program then multiplies that many rows, so only a trial on the device turns it on.
    """

    rows: int = 0

    def members(self, group: int) -> int:
        """The size of a full team, where `group` query heads share a KV head."""
        return min(max(self.rows // group, 1), MOST_MEMBERS)


class AttentionBlocks(NamedTuple):
    single: Blocks  # for tiles of one token
    longer: Blocks  # for those of prompts and drafts
    sharing: Sharing = Sharing()

    def chosen(self, longer: bool, team_rows: int) -> Blocks:
        """A team that has as many rows as a longer tile needs that tile's blocks too."""
        return self.longer if longer or 32 < team_rows <= self.sharing.rows else self.single


CANDIDATES = {
    "single": (Blocks(16384, 4, 5, 256), Blocks(8192, 1, 5, 256), Blocks(8192, 4, 7, 256)),
    "longer": (Blocks(8192, 4, 5, 256), Blocks(16384, 4, 5, 256), Blocks(8192, 4, 5, 512)),
}
"""The first of each is the default, and fits the shared memory of every GPU from sm_80 on."""
SHARING_CANDIDATES = tuple(map(Sharing, (0, 16, 32, 64)))
DEFAULT_BLOCKS = AttentionBlocks(CANDIDATES["single"][0], CANDIDATES["longer"][0])


def launch_options(
    blocks: Blocks, query: torch.Tensor, rows: int, block_d: int, coded: bool
) -> dict[str, int]:
    """For `rows` rows of queries with heads of `block_d`. A `coded` cache is a quantized one."""
    size, rows = query.element_size(), triton.next_power_of_2(rows)
    if not has_mma(query.device):
        # Scalar products pay for every padded row, so a short draft runs only a small slice.
        block_m = min(rows, SCALAR_ROWS, 4096 // block_d)
        block_n = max(16, min(64, (8192 if block_m <= 8 else 4096) // (block_d * size)))
        return {"BLOCK_M": block_m, "BLOCK_N": block_n, "num_warps": 4, "num_stages": 2}
    # Heads of 256 and more leave room for fewer rows, in registers and in shared memory.
    block_m = max(16, min(rows, 32_768 // (block_d * size)))
    # These leave no room in shared memory to load ahead.
    if torch.version.hip or size == 4 or block_d > 256:
        blocks = blocks._replace(key_bytes=8192, warps=4, stages=2)
    elif coded:  # Its blocks are decoded in registers, which leaves room for fewer rows.
        blocks, block_m = blocks._replace(key_bytes=8192, warps=4), min(block_m, 32)
    block_n = max(16, min(128, blocks.key_bytes // (block_d * size)))
    warps = 8 if block_m * block_d > 8192 else max(blocks.warps, min(block_m // 16, 4))
    return {"BLOCK_M": block_m, "BLOCK_N": block_n, "num_warps": warps, "num_stages": blocks.stages}
