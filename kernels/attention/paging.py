"""The paged cache, and how a batch of packed tokens addresses it."""

from dataclasses import dataclass, field, replace
from functools import partial

import torch

from ecusum_fast.kernels.attention.codes import Sides, code_bytes, decode

PAGE = 16  # tokens in a page
KEY_SCALES, VALUE_SCALES, ANCHOR = 0, PAGE, 2 * PAGE  # where each starts in a row of `Sides`


@dataclass(frozen=True)
class LayerCache:
    """One layer's keys and values, each [pages, kv heads, PAGE, head dim].

    Token t of a sequence has the cell `pages[t // PAGE] * PAGE + t % PAGE`. Cells that no token
    has written may hold anything, NaN included. With `sides` the two hold bytes: see `codes.py`.
    """

    keys: torch.Tensor
    values: torch.Tensor
    sides: Sides | None = field(default=None, kw_only=True)

    @property
    def head_dim(self) -> int:
        return self.sides.head_dim if self.sides else self.keys.shape[3]

    def read(self, pages: torch.Tensor, places: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        """The keys and the values in those cells, as float32 [cells, kv heads, head dim]."""
        keys, values = self.keys[pages, :, places], self.values[pages, :, places]
        if self.sides is None:
            return keys.float(), values.float()
        kind, dim, table = self.sides
        keys = decode(keys, table[pages, :, KEY_SCALES + places], kind, dim)
        values = decode(values, table[pages, :, VALUE_SCALES + places], kind, dim)
        return keys + table[pages, :, ANCHOR:].float(), values


def page_bytes(kv_heads: int, head_dim: int, dtype: torch.dtype, kv_dtype: str = "auto") -> int:
    """Of one layer."""
    if kv_dtype == "auto":
        return kv_heads * 2 * PAGE * head_dim * dtype.itemsize
    return kv_heads * (2 * PAGE * code_bytes(kv_dtype, head_dim) + 2 * (ANCHOR + head_dim))


def allocate_cache(
    pages: int,
    kv_heads: int,
    head_dim: int,
    dtype: torch.dtype,
    device: torch.device,
    kv_dtype: str = "auto",
) -> LayerCache:
    """`kv_dtype` is "auto" for `dtype` itself, or a kind of `codes.py`."""
    empty = partial(torch.empty, device=device)
    sides, width = None, head_dim
    if kv_dtype != "auto":
        table = empty((pages, kv_heads, ANCHOR + head_dim), dtype=torch.bfloat16)
        sides = Sides(kv_dtype, head_dim, table)
        width, dtype = code_bytes(kv_dtype, head_dim), torch.int8
    keys, values = (empty((pages, kv_heads, PAGE, width), dtype=dtype) for _ in range(2))
    return LayerCache(keys, values, sides=sides)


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
