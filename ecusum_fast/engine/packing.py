"""Lay a step's inputs out in one int32 array, so that they reach the device in one copy."""

from typing import Any, NamedTuple

import numpy as np
import torch

from ecusum_fast.engine.models.network import PackedTokens
from ecusum_fast.engine.paging.batch import SIZE, Batch
from ecusum_fast.kernels.attention.paging import PAGE, PagedBatch
from ecusum_fast.kernels.decode_step.layout import PROBED
from ecusum_fast.kernels.support.jit import kernel

_PADDING = np.array([0, 0, -1, 0, 0, -1, -1], np.int32)  # of each section


def _aligned(count: int) -> int:
    """Triton compiles a kernel again for each new alignment of its pointers."""
    return count + -count % 4


class StepLayout(NamedTuple):
    """The sizes of the sections. The page lists come last, so only they vary within a bucket."""

    tokens: int
    tiles: int
    rows: int  # of logits: one for each sequence that draws, and one for each drafted token
    singles: int | None = None  # in a step with longer chunks: the tiles that stand before theirs

    @property
    def sections(self) -> list[int]:
        """Token ids, positions, cells, tiles, and the rows' tokens, slots and guesses."""
        return [self.tokens] * 3 + [4 * self.tiles] + [self.rows] * 3

    def split(self, buffer: Any) -> list[Any]:
        """Return the sections and then the page lists, as views of a tensor or an array."""
        views, start = [], 0
        for size in self.sections:
            views.append(buffer[start : start + size])
            start += _aligned(size)
        return [*views, buffer[start:]]

    def view(self, buffer: torch.Tensor) -> tuple[PackedTokens, torch.Tensor]:
        """Return the network's input and each row's slot, as views of `buffer`."""
        token_ids, positions, cells, tiles, sampled, slots, _, pages = self.split(buffer)
        decoding = self.singles is None and self.tiles == self.tokens
        paging = PagedBatch(tiles.view(-1, 4), pages, decoding, self.singles or 0, memo={})
        wanted = None if decoding and self.rows == self.tokens else sampled
        return PackedTokens(token_ids, positions, cells, paging, wanted), slots


@kernel()
def _measure(table: Any, tile_sizes: Any) -> Any:
    """Count the step's tokens, single tiles, longer tiles and rows."""
    tokens = singles = longer = rows = 0
    for chunk in range(table.shape[1]):
        size, _, slot, _, drafted = table[:, chunk]
        span, tile = size + drafted, tile_sizes[0 if size > 1 else 1]
        tokens, rows = tokens + span, rows + (slot != -1) + drafted
        singles, longer = singles + (span == 1), longer + (span > 1) * -(-span // tile)
    return tokens, singles, longer, rows


@kernel()
def _fill(table: Any, tile_sizes: Any, given: Any, longer: int, sections: Any) -> None:
    """`longer` is the place of the first tile of more than one token."""
    token_ids, positions, cells, tiles, sampled, slots, guesses, pages = sections
    pending, drafts = given
    token = read = single = row = listed = 0
    for chunk in range(table.shape[1]):
        size, start, slot, owned, drafted = table[:, chunk]
        span, tile = size + drafted, tile_sizes[0 if size > 1 else 1]
        for offset in range(0, span, tile):
            place = 4 * (single if span == 1 else longer)
            tiles[place], tiles[place + 1] = token + offset, min(tile, span - offset)
            tiles[place + 2], tiles[place + 3] = start + offset, listed
            single, longer = single + (span == 1), longer + (span > 1)
        for offset in range(span):
            position = start + offset
            ahead = offset - size  # from 0 on, a place in the draft
            token_ids[token] = pending[read + offset] if ahead < 0 else drafts[chunk, ahead]
            positions[token] = position
            cells[token] = pages[listed + position // PAGE] * PAGE + position % PAGE
            if slot != -1 and ahead >= -1:
                sampled[row], slots[row] = token, slot if ahead < 0 or slot == PROBED else -1
                guesses[row] = drafts[chunk, ahead + 1] if ahead + 1 < drafted else -1
                row += 1
            token += 1
        read, listed = read + size, listed + owned


def pack(
    batch: Batch, tile_tokens: int, pad_to: int | StepLayout = 0, draft_tile: int = 0
) -> tuple[torch.Tensor, StepLayout]:
    """`pad_to` is a number of decoding rows, or the layout of a step with longer chunks.

    Padding writes no cell, reads no page and has no slot. A token and its draft may share a tile
    of up to `draft_tile` tokens, if that is longer.
    """
    table, tile_sizes = batch.table, (tile_tokens, max(tile_tokens, draft_tile))
    pending = [sequence.tokens[sequence.cached_tokens] for sequence in batch.sequences]
    for index in reversed(np.flatnonzero(table[SIZE] > 1).tolist()):
        sequence, size, _ = batch.chunks[index]
        pending[index : index + 1] = sequence.tokens[
            sequence.cached_tokens : sequence.cached_tokens + size
        ]
    pages = np.frombuffer(b"".join([sequence.pages for sequence in batch.sequences]), np.int32)

    tokens, singles, longer, rows = _measure(table, tile_sizes)
    if isinstance(pad_to, StepLayout):
        layout = pad_to
    elif longer:
        layout = StepLayout(tokens, singles + longer, rows, singles)
    else:
        size = max(tokens, pad_to)
        layout = StepLayout(size, size, rows + size - tokens)
    first_longer = layout.tiles if layout.singles is None else layout.singles
    room = layout.tokens, first_longer, layout.tiles - first_longer, layout.rows
    if any(map(int.__gt__, (tokens, singles, longer, rows), room)):  # `_fill` checks no bounds.
        raise ValueError(f"the step does not fit {layout}")

    packed = np.concatenate([_PADDING.repeat([*map(_aligned, layout.sections)]), pages])
    sections, given = layout.split(packed), (np.array(pending, np.int32), batch.drafts)
    _fill(table, tile_sizes, given, first_longer, tuple(sections))
    if layout.singles is None and layout.tiles > tokens:
        padding = sections[3].reshape(-1, 4)[tokens:]
        padding[:, 0], padding[:, 1:3] = np.arange(tokens, layout.tiles), (1, -1)
    return torch.from_numpy(packed), layout
