"""The paged cache, and how a batch of packed tokens addresses it."""

from dataclasses import dataclass, replace

import torch

PAGE = 16  # tokens in a page


@dataclass(frozen=True)
class LayerCache:
    """One layer's keys and values, each [pages, kv heads, PAGE, head dim].

    Token t of a sequence has the cell `pages[t // PAGE] * PAGE + t % PAGE`. Cells that no token
    has written may hold anything, NaN included.
    """

    keys: torch.Tensor
    values: torch.Tensor


def allocate_cache(
    pages: int, kv_heads: int, head_dim: int, dtype: torch.dtype, device: torch.device
) -> LayerCache:
    shape = pages, kv_heads, PAGE, head_dim
    return LayerCache(*(torch.empty(shape, dtype=dtype, device=device) for _ in range(2)))


@dataclass(frozen=True)
class PagedBatch:
    """The packed tokens, cut into tiles: runs of consecutive tokens of one sequence.

    A row of `tiles` is (index of the first token in the batch, number of tokens, position of the
    first token in its sequence, start of the sequence's page list in `pages`). A padding tile is
    one token at position -1: it reads no page, and its output is 0. A row of zeros is no tile, and
    the output of a token in no tile is undefined.
    """

    tiles: torch.Tensor  # int32 [tiles, 4]
    pages: torch.Tensor  # int32, the page lists back to back
    decoding: bool  # every tile is a single token
    singles: int = 0  # otherwise, how many of the first tiles are
    memo: dict | None = None  # where a form may keep what it derives, for the step's other layers

    def within(self, window: int) -> "PagedBatch":
        """The same tiles, as if each context began at the first page that its window touches."""
        memo = {} if self.memo is None else self.memo
        if window and ("within", window) not in memo:
            tiles = self.tiles.clone()
            skipped = (tiles[:, 2] + 1 - window).clamp(min=0) // PAGE
            tiles[:, 2].sub_(skipped * PAGE)
            tiles[:, 3].add_(skipped)
            memo["within", window] = replace(self, tiles=tiles, memo={})
        return memo["within", window] if window else self


def tile_tokens(group: int) -> int:
    """The Triton form's longest tile when `group` query heads share a KV head: 64 rows of queries.

    The other forms take a tile of any length.
    """
    return max(1, 64 // group)
