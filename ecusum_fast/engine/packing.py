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
        paging = PagedBatch(tiles.view(-1, 4), buffer[start:], decoding=self.tiles == self.tokens)
        wanted = None if self.rows == self.tokens else sampled
        return PackedTokens(token_ids, positions, cells, paging, wanted), slots


def pack(chunks: list[Chunk], tile_tokens: int, pad_to: int = 0) -> tuple[torch.Tensor, StepLayout]:
    """Padding rows write no cell, read no page and have no slot."""
    token_ids, positions, cells, tiles, sampled, slots, pages = (array("i") for _ in range(7))
    for sequence, size, draws in chunks:
        start, owned = sequence.cached, sequence.pages
        for offset in range(0, size, tile_tokens):
            count = min(tile_tokens, size - offset)
            tiles.extend((len(token_ids) + offset, count, start + offset, len(pages)))
        token_ids.extend(sequence.tokens[start : start + size])
        for position in range(start, start + size):
            positions.append(position)
            cells.append(owned[position // PAGE] * PAGE + position % PAGE)
        pages.extend(owned)
        if draws:
            sampled.append(len(token_ids) - 1)
            slots.append(sequence.slot)
    for row in range(len(token_ids), pad_to):
        tiles.extend((row, 1, -1, 0))
        for section, value in (
            (token_ids, 0),
            (positions, 0),
            (cells, -1),
            (sampled, row),
            (slots, -1),
        ):
            section.append(value)

    packed = array("i")
    for section in token_ids, positions, cells, tiles, sampled, slots:
        packed.extend(section)
        packed.extend([0] * (_aligned(len(section)) - len(section)))
    packed.extend(pages)
    layout = StepLayout(len(token_ids), len(tiles) // 4, len(slots))
    return torch.frombuffer(packed, dtype=torch.int32), layout
