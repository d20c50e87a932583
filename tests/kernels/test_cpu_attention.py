"""The CPU's attention on contexts of several spans, under each arithmetic and tiling."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch

from ecusum_fast.kernels.attention import cpu, reference
from ecusum_fast.kernels.attention.cpu_pieces import END, FIRST, TILE, plan_pieces
from ecusum_fast.kernels.attention.cpu_plan import BLOCK, SPAN
from ecusum_fast.kernels.attention.cpu_sharing import BLOCKS, plan_sharing
from ecusum_fast.kernels.attention.paging import PAGE, PagedBatch
from ecusum_fast.kernels.rotary.cpu import rotary
from ecusum_fast.kernels.support import team
from ecusum_fast.kernels.support.microkernel import GEOMETRY, NARROW, WIDE
from ecusum_fast.kernels.support.vector_ir import has_feature

HEADS, KV_HEADS, TOKENS = 14, 2, 2 * SPAN + BLOCK + 5
OTHER = NARROW if GEOMETRY == WIDE else WIDE
BF16 = "bf16" if has_feature("avx512bf16") else "bf16 emulated"
# A row's largest error, as a share of its length. BF16 has eight bits, and the integers fifteen.
LIMITS = {"floats": 3e-6, "integers": 5e-4, "bf16": 1.5e-2, "bf16 emulated": 1.5e-2}
PLANS = [
    (torch.float32, "auto", 25, "floats", GEOMETRY),
    (torch.bfloat16, "auto", 112, "floats", GEOMETRY),
    (torch.bfloat16, "auto", 112, BF16, WIDE),
    (torch.bfloat16, "fp8", 24, BF16, WIDE),
    (torch.float16, "int8", 112, "integers", GEOMETRY),
    (torch.float16, "int4", 44, "integers", OTHER),
    pytest.param(torch.float16, "auto", 80, "floats", OTHER, marks=pytest.mark.slow),
    pytest.param(torch.float32, "int4", 25, "floats", OTHER, marks=pytest.mark.slow),
    pytest.param(torch.bfloat16, "auto", 6, "bf16 emulated", WIDE, marks=pytest.mark.slow),
]


def written(dtype, kind, dim, arithmetic, geometry):
    """One sequence on shuffled pages of a pool that is otherwise NaN, and its queries."""
    if arithmetic == "integers" and not has_feature("avx2"):
        pytest.skip("integer tiles need AVX2")
    torch.manual_seed(0)
    pages = torch.randperm(TOKENS // PAGE + 3).int()
    cache = cpu.allocate_cache(len(pages), KV_HEADS, dim, dtype, "cpu", kind)
    for part in [cache.sides.table] if cache.sides else [cache.keys, cache.values]:
        part.fill_(math.nan)
    cache = replace(cache, plan=cache.plan._replace(arithmetic=arithmetic, geometry=geometry))
    cells = (pages[:, None] * PAGE + torch.arange(PAGE).int()).flatten()[:TOKENS].contiguous()
    qkv = torch.randn(TOKENS, (HEADS + 2 * KV_HEADS) * dim)
    return cache, pages, rotary(qkv, None, None, cache, cells)


def attend(form, cache, pages, queries, runs, **how):
    """Each run is the position of a tile's first token, and its number of tokens."""
    starts = np.cumsum([0, *(count for _, count in runs)]).tolist()
    tiles = [[first, count, position, 0] for first, (position, count) in zip(starts, runs)]  # noqa: B905
    query = torch.cat([queries[position : position + count] for position, count in runs])
    batch = PagedBatch(torch.tensor(tiles).int(), pages, decoding=False)
    return form.attention(query, cache, batch, query.shape[2] ** -0.5, **how)


@pytest.mark.parametrize(("dtype", "kind", "dim", "arithmetic", "geometry"), PLANS)
def test_a_row_equals_the_reference_and_is_the_same_in_any_tile_and_on_any_threads(
    dtype, kind, dim, arithmetic, geometry, monkeypatch
):
    sequence = written(dtype, kind, dim, arithmetic, geometry)
    runs = [(0, 3), (BLOCK - 2, 5), (SPAN - 3, 7), (SPAN + 296, 6), (TOKENS - 9, 9)]
    singles = [(position + token, 1) for position, count in runs for token in range(count)]
    for how in {}, {"window": 299, "softcap": 3.0, "sinks": torch.randn(HEADS) + 4}:
        monkeypatch.setattr(team, "threads", lambda: 1)
        whole, expected = (attend(form, *sequence, runs, **how) for form in (cpu, reference))
        errors = (whole - expected).norm(dim=2) / expected.norm(dim=2)
        assert errors.max() < LIMITS[arithmetic]
        assert torch.equal(attend(cpu, *sequence, singles, **how), whole)
        monkeypatch.setattr(team, "threads", lambda: 3)  # A lone tile is now split.
        assert torch.equal(torch.cat([attend(cpu, *sequence, [run], **how) for run in runs]), whole)


@pytest.mark.parametrize(("dtype", "kind", "dim", "arithmetic", "geometry"), PLANS[:6])
@pytest.mark.parametrize("position", [SPAN - 1, SPAN, SPAN + 1])
def test_a_value_that_overflowed_spoils_its_own_row_and_none_before(
    dtype, kind, dim, arithmetic, geometry, position
):
    cache, pages, queries = written(dtype, kind, dim, arithmetic, geometry)
    sound = attend(cpu, cache, pages, queries, [(position - 3, 4)])
    qkv = torch.randn(1, HEADS + 2 * KV_HEADS, dim)
    qkv[0, -KV_HEADS:, 2] = math.inf
    rotary(
        qkv.flatten(1), None, None, cache, pages[position // PAGE, None] * PAGE + position % PAGE
    )
    spoilt = attend(cpu, cache, pages, queries, [(position - 3, 4)])
    assert torch.equal(spoilt[:3], sound[:3]) and not spoilt[3].isfinite().all(dim=1).any()


@pytest.mark.parametrize("threads", [1, 3])
def test_samples_read_their_shared_pages_once_and_get_what_each_would_alone(threads, monkeypatch):
    monkeypatch.setattr(team, "threads", lambda: threads)
    cache, pages, queries = written(*PLANS[1])
    whole, other = pages[: TOKENS // PAGE], pages[: TOKENS // PAGE].flip(0)
    lists = [torch.cat([whole[:n], other[n:]]) for n in (70, 64, 66, 40, 33, 31, 70)]
    runs = [(TOKENS - 9, 1), (2 * SPAN - 1, 1), (2 * SPAN + 7, 3), (1100, 1), (700, 2), (900, 1)]
    runs.append((-1, 1))
    alone = [attend(cpu, cache, own, queries, [run]) for own, run in zip(lists, runs[:-1])]  # noqa: B905
    starts = np.cumsum([0, *(count for _, count in runs)])
    tiles = [[starts[i], n, position, i * len(whole)] for i, (position, n) in enumerate(runs)]
    batch = PagedBatch(torch.tensor(tiles).int(), torch.cat(lists), decoding=False)
    query = torch.cat([*(queries[position:][:count] for position, count in runs)])
    together = cpu.attention(query, cache, batch, query.shape[2] ** -0.5)
    assert torch.equal(together[:-1], torch.cat(alone)) and not together[-1].any()
    sharing, shared, _ = plan_sharing(batch.tiles.numpy(), batch.pages.numpy(), 7, KV_HEADS, 9)
    assert sharing.tolist() == [[0, 3], [3, 5]]
    assert (shared[:, BLOCKS] * BLOCK).tolist() == [2 * SPAN] * 3 + [SPAN] * 2 + [0, 0]


def test_one_long_sequence_has_work_for_every_core_and_short_ones_stay_whole():
    tiles = np.array([[0, 1, 16_383, 0], [0, 0, 0, 0], [1, 1, 600, 1024]], np.int32)
    pieces = plan_pieces(tiles, np.zeros(3, np.int64), (12, 2), 0, 4)[0]
    assert np.bincount(pieces[:, TILE]).tolist() == [16_384 // SPAN, 0, 1]
    long = pieces[pieces[:, TILE] == 0]
    assert [*long[:, FIRST], 16_384 // BLOCK] == [0, *long[:, END]]
