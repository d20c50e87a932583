"""Lay a step's inputs out in one int32 array, so that they reach the device in one copy."""

from array import array
from typing import NamedTuple

import torch

from ecusum_fast.engine.scheduler import Chunk
from ecusum_fast.kernels.attention.paging import PAGE, PagedBatch
from ecusum_fast.models.network import PackedTokens


def _aligned(count: int) -> int:
    """Triton compiles a kernel again for each new alignment of its pointers."""
    return count + -count % 4


class StepLayout(NamedTuple):
    """The sizes of the sections. The page lists come last, so only they vary within a bucket."""

    tokens: int
    tiles: int
    rows: int  # sequences that draw
    singles: int | None = None  # in a step with longer chunks: the tiles that stand before theirs

    @property
    def sections(self) -> list[int]:
        """Token ids, positions, cells, tiles, the rows' tokens and the rows' slots."""
        return [self.tokens] * 3 + [4 * self.tiles] + [self.rows] * 2

    def view(self, buffer: torch.Tensor) -> tuple[PackedTokens, torch.Tensor]:
        """The network's input and each row's slot, as views of `buffer`."""
        views, start = [], 0
        for size in self.sections:
            views.append(buffer[start : start + size])
            start += _aligned(size)
        token_ids, positions, cells, tiles, sampled, slots = views
        decoding = self.singles is None and self.tiles == self.tokens
        paging = PagedBatch(tiles.view(-1, 4), buffer[start:], decoding, self.singles or 0, memo={})
        wanted = None if decoding and self.rows == self.tokens else sampled
        return PackedTokens(token_ids, positions, cells, paging, wanted), slots


def _pad(section: array, size: int, value: int) -> None:
    section.extend(array("i", [value]) * (size - len(section)))


def pack(
    chunks: list[Chunk], tile_tokens: int, pad_to: int | StepLayout = 0
) -> tuple[torch.Tensor, StepLayout]:
    """`pad_to` is a number of decoding rows, or the layout of a step with longer chunks.

    Padding writes no cell, reads no page and has no slot.
    """
    token_ids, positions, cells, tiles, longer, sampled, slots, pages = (
        array("i") for _ in range(8)
    )
    for sequence, size, draws in chunks:
        start, owned = sequence.cached, sequence.pages
        if size == 1:
            tiles.extend((len(token_ids), 1, start, len(pages)))
            token_ids.append(sequence.tokens[start])
            positions.append(start)
            cells.append(owned[start // PAGE] * PAGE + start % PAGE)
        else:
            end = start + size
            for offset in range(0, size, tile_tokens):
                count = min(tile_tokens, size - offset)
                longer.extend((len(token_ids) + offset, count, start + offset, len(pages)))
            token_ids.extend(sequence.tokens[start:end])
            positions.extend(range(start, end))
            for first in range(start - start % PAGE, end, PAGE):
                shift = owned[first // PAGE] * PAGE - first
                cells.extend(range(shift + max(first, start), shift + min(first + PAGE, end)))
        pages.extend(owned)
        if draws:
            sampled.append(len(token_ids) - 1)
            slots.append(sequence.slot)

    if isinstance(pad_to, StepLayout):
        layout = pad_to
        _pad(tiles, 4 * (layout.singles or 0), 0)
    elif longer:
        singles = len(tiles) // 4
        layout = StepLayout(len(token_ids), singles + len(longer) // 4, len(slots), singles)
    else:
        size = max(len(token_ids), pad_to)
        layout = StepLayout(size, size, len(slots) + size - len(token_ids))
        for row in range(len(token_ids), size):
            tiles.extend((row, 1, -1, 0))

    packed = array("i")
    sections = token_ids, positions, cells, tiles + longer, sampled, slots
    for section, size, value in zip(sections, layout.sections, (0, 0, -1, 0, 0, -1), strict=True):
        _pad(section, _aligned(size), value)
        packed.extend(section)
    packed.extend(pages)
    return torch.frombuffer(packed, dtype=torch.int32), layout
