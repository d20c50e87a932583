"""Triton's attention in teams, which read the pages that their members share once."""

import math
import operator

import numpy as np
import pytest
import torch

from ecusum_fast.kernels.attention import reference
from ecusum_fast.kernels.attention.paging import PAGE, PagedBatch
from ecusum_fast.kernels.rotary.reference import rotary
from tests.kernels.launching import assume_capability
from tests.kernels.test_attention import TOLERANCE

launching = pytest.importorskip("ecusum_fast.kernels.support.triton_launch")
from ecusum_fast.kernels.attention.triton_blocks import DEFAULT_BLOCKS, Sharing  # noqa: E402
from ecusum_fast.kernels.attention.triton_splits import MAX_SPLITS, plan_pieces  # noqa: E402

# Each is (its keys, how many of them it has in common with the one before).
SAMPLES = [(400, 0), (330, 320), (320, 320), (450, 272), (40, 32), (300, 0), (0, 0), (290, 0)]
SAMPLES += [(700, 288), (290, 288)]


@pytest.fixture
def triton_form(form):
    if form[0].name != "triton":
        pytest.skip("only the Triton form has teams")
    return form


def tables(samples):
    """Return single tiles whose tokens stand in reverse order, and their page lists."""
    tiles, pages, own = [], [], []
    for row, (keys, common) in enumerate(samples):
        own = own[: common // PAGE]
        own += range(len(pages) + len(own), len(pages) + -(-keys // PAGE))
        tiles.append([len(samples) - 1 - row, 1, keys - 1, len(pages)])
        pages += own
    return tiles, pages


def attend(form, samples, rows, group=6, dtype=torch.float32, kind="auto", draft=0, **how):
    """Hold the result to the reference form's, in a pool that is NaN where nothing was written."""
    kernels, device = form
    torch.manual_seed(0)
    tiles, pages = tables(samples)
    cache = kernels.allocate_cache(len(pages), 2, 32, dtype, device, kind)
    if kind == "auto":
        cache.keys.fill_(math.nan), cache.values.fill_(math.nan)
    cells = {pages[s + t // PAGE] * PAGE + t % PAGE for *_, p, s in tiles for t in range(p + 1)}
    qkv = torch.randn(len(cells), 2 * (group + 2) * 32).to(device, dtype)
    rotary(qkv, None, None, cache, torch.tensor(sorted(cells), dtype=torch.int32, device=device))
    tiles += [[len(samples), draft, 300, 0]] * bool(draft)
    given = (torch.tensor(x, dtype=torch.int32, device=device) for x in (tiles, pages))
    batch = PagedBatch(*given, decoding=not draft, singles=len(samples))
    query = torch.randn(len(samples) + draft, 2 * group, 32).to(device, dtype)
    if how.pop("sinks", False):
        how["sinks"] = 3 + 2 * torch.randn(2 * group, device=device)
    blocks, splits = DEFAULT_BLOCKS._replace(sharing=Sharing(rows)), how.pop("splits", None)
    actual = kernels.attention(query, cache, batch, 0.2, splits, blocks=blocks, **how)
    expected = reference.attention(query, cache, batch, 0.2, **how)
    torch.testing.assert_close(actual.float(), expected.float(), atol=TOLERANCE[dtype], rtol=0)


@pytest.mark.parametrize(
    ("rows", "how"),
    [
        (16, {"dtype": torch.float16}),
        (64, {"splits": 4, "draft": 3}),
        (32, {"sinks": True, "softcap": 5.0, "dtype": torch.bfloat16}),
        (64, {"group": 1, "window": 315}),
        (64, {"group": 7, "kind": "int4", "dtype": torch.float16}),
        (16, {"group": 12}),
    ],
)
def test_teams_change_no_result(triton_form, rows, how):
    attend(triton_form, SAMPLES, rows, **how)


def test_teams_fit_the_few_rows_of_a_gpu_without_matrix_instructions(triton_form):
    with assume_capability(75):
        attend(triton_form, SAMPLES[:4], 64, dtype=torch.float16)


def test_a_team_reads_its_shared_keys_once(monkeypatch):
    from ecusum_fast.kernels.forms import load_kernels

    read, call = [], launching._call_interpreted

    def counting(function, *args, **kwargs):
        if function.__name__ == "_attend_block":
            start, stop = map(operator.index, args[4:6])
            read[-1] += min(stop - start, int(args[9]))
        return call(function, *args, **kwargs)

    monkeypatch.setattr(launching, "_call_interpreted", counting)
    for rows in 0, 16, 32:
        read.append(0)
        attend((load_kernels("triton"), torch.device("cpu")), [(300, 256)] * 4, rows)
    assert read == [2 * (teams * 256 + 4 * 44) for teams in (4, 2, 1)]


def planned(device, samples, members, splits=None):
    given = (torch.tensor(x, dtype=torch.int32, device=device) for x in tables(samples))
    return plan_pieces(*given, 2, splits, members=members)


def test_teams_by_hand(triton_form):
    def teams(samples, members):
        return planned(triton_form[1], samples, members).of_tiles[:, 2:].tolist()

    alone = [[0, 0]] * 3
    assert teams(SAMPLES, 10) == [[256, 4], *[[256, 0]] * 3, *alone, [256, 3], [256, 0], [256, 0]]
    assert teams(SAMPLES[:4], 3) == [[320, 3], [320, 0], [320, 0], [0, 0]]
    # Two items under one system prompt, whose lists differ only in a later round of the search.
    items = [(5000, 0), (5000, 4200), (5000, 512), (5000, 2200)]
    assert teams(items, 4) == [[4160, 2], [4160, 0], [2176, 2], [2176, 0]]


@pytest.mark.parametrize(
    ("count", "members", "splits"),
    [(2, 2, 32), (9, 10, None), (33, 5, 1), (48, 16, 32), (260, 2, 1)],
)
@pytest.mark.slow_to_interpret
def test_each_tile_s_parts_cover_its_context_once_within_their_room(
    triton_form, count, members, splits
):
    random, samples = np.random.default_rng(count), [(20_000, 0)]
    while len(samples) < count:
        common = int(samples[-1][0] * random.choice([0, 0.3, 0.99, 1], p=[0.1, 0.1, 0.4, 0.4]))
        samples.append((common + int(random.choice([0, 40, 3000])), common))
    plan = planned(triton_form[1], samples, members, splits)
    of_tiles, covered, parts = plan.of_tiles.tolist(), [[] for _ in samples], []
    for tile, begin, stop, part in filter(any, plan.pieces.tolist()):
        first_part, _, shared, team = of_tiles[tile - 1]
        for member in range(tile - 1, tile - 1 + (team if begin < shared else 1)):
            covered[member].append((begin, stop))
            parts += [part - 1 - first_part + of_tiles[member][0]] * (part > 0)
    for (keys, _), spans, (_, own_parts, *_) in zip(samples, covered, of_tiles, strict=True):
        starts, stops = zip(*sorted(spans), strict=True)
        assert [*starts, keys] == [0, *stops] and len(spans) == max(own_parts, 1) <= MAX_SPLITS
    assert sorted(parts) == [*range(len(parts))] and len(parts) <= plan.most_parts
    assert any(team for *_, team in of_tiles)
