"""Find neighbouring single tokens whose contexts begin with the same pages, on the device.

Such tiles form a *team*. Its first tile leads it: the leader's programs read the shared keys once,
with a row for each head of each member.
"""

import torch
import triton
import triton.language as tl

from ecusum_fast.kernels.attention import paging
from ecusum_fast.kernels.support.triton_launch import launch

PAGE = tl.constexpr(paging.PAGE)
GRAIN = tl.constexpr(64)  # A piece of a context is a multiple of this many keys, and so of a page.
LEAST_SHARED = tl.constexpr(256)  # Fewer keys would save little more than their parts cost.
MOST_MEMBERS = 16
# A tile's row of `Plan.of_tiles`: where its parts start, how many it has, how many keys it shares,
# and the size of the team that it leads, or 0.
FIRST_PART, PARTS, SHARED, TEAM = map(tl.constexpr, range(4))


@triton.jit
def _whole_pages(tile: tl.tensor, wanted: tl.tensor) -> tl.tensor:
    count = tl.load(tile + 1, mask=wanted, other=0)
    return (count + tl.load(tile + 2, mask=wanted, other=0)) // PAGE


@triton.jit(do_not_specialize=["tiles"])
def share_kernel(
    tiles_ptr: tl.tensor,
    pages_ptr: tl.tensor,
    plans_ptr: tl.tensor,
    tiles: tl.tensor,
    MEMBERS: tl.constexpr,
    BLOCK_T: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """One program parts MEMBERS consecutive tiles into teams."""
    place = tl.arange(0, BLOCK_T)
    index = tl.program_id(0) * MEMBERS + place
    real = (place < MEMBERS) & (index < tiles)
    tile, follows = tiles_ptr + index * 4, real & (place > 0)
    mine = pages_ptr + tl.load(tile + 3, mask=follows, other=0)
    previous = pages_ptr + tl.load(tile - 1, mask=follows, other=0)
    # The pages that each tile has in common with the one before it.
    common = tl.minimum(_whole_pages(tile, follows), _whole_pages(tile - 4, follows))
    start = 0
    while start < tl.max(common, axis=0):
        page = start + tl.arange(0, BLOCK)[None, :]
        asked = page < common[:, None]
        own = tl.load(mine[:, None] + page, mask=asked, other=0)
        differs = own != tl.load(previous[:, None] + page, mask=asked, other=0)
        common = tl.min(tl.where(differs, page, common[:, None]), axis=1)
        start += BLOCK
    keys = common * PAGE // GRAIN * GRAIN
    # A team shares what all of its members do, so a far shorter link must not join two teams.
    linked = (keys >= LEAST_SHARED) & (2 * keys >= tl.max(keys, axis=0))
    may_lead = ~linked[None, :] & (place[None, :] <= place[:, None])
    leader = tl.max(tl.where(may_lead, place[None, :], 0), axis=1)
    followers = linked[None, :] & (leader[None, :] == leader[:, None])
    size = 1 + tl.sum(followers.to(tl.int32), axis=1)
    shared = tl.min(tl.where(followers, keys[None, :], 1 << 30), axis=1)
    tl.store(plans_ptr + index * 4 + SHARED, shared, mask=real & (size > 1))
    tl.store(plans_ptr + index * 4 + TEAM, size, mask=real & (size > 1) & ~linked)


def form_teams(tiles: torch.Tensor, pages: torch.Tensor, plans: torch.Tensor, members: int) -> None:
    """Set SHARED and TEAM in `plans`, which starts as zeros, for teams of up to `members`."""
    grid, args = (triton.cdiv(len(tiles), members),), (tiles, pages, plans, len(tiles))
    launch(share_kernel, grid, *args, MEMBERS=members, BLOCK_T=MOST_MEMBERS, BLOCK=128)
