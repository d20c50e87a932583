import math
from dataclasses import replace
from functools import partial
from itertools import takewhile

import numpy as np
import pytest
import torch
from torch.nn.functional import scaled_dot_product_attention

from ecusum_fast.kernels.attention.paging import PAGE, PagedBatch, tile_tokens
from tests.kernels.launching import assume_capability

TOLERANCE = {torch.float32: 2e-5, torch.float16: 4e-3, torch.bfloat16: 3e-2}


def compare(form, spans, heads, kv_heads, dim, dtype, *, size=1.0, pool=80, first_page=0, **how):
    """`spans` holds (cached, new) token counts. The pool is NaN wherever nothing was written."""
    kernels, device = form
    torch.manual_seed(0)
    cache = kernels.allocate_cache(pool, kv_heads, dim, dtype, device)
    cache.keys[first_page:], cache.values[first_page:] = math.nan, math.nan
    free = (first_page + torch.randperm(pool - first_page)).tolist()
    queries, expected, tiles, pages = [], [], [], []
    for cached, new in spans:
        query = (torch.randn(new, heads, dim) * size).to(dtype)
        keys = (torch.randn(cached + new, kv_heads, dim) * size).to(dtype)
        values = torch.randn(cached + new, kv_heads, dim).to(dtype)
        first, step = sum(map(len, queries)), tile_tokens(heads // kv_heads)
        tiles += [
            (first + t, min(step, new - t), cached + t, len(pages)) for t in range(0, new, step)
        ]
        for t in range(cached + new):
            if t % PAGE == 0:
                pages.append(free.pop())
            cache.keys[pages[-1], :, t % PAGE] = keys[t].to(device)
            cache.values[pages[-1], :, t % PAGE] = values[t].to(device)
        mask = torch.ones(new, cached + new, dtype=torch.bool).tril(cached)
        mask = mask.triu(cached - how["window"] + 1) if how.get("window") else mask
        q, k, v = (x.double().transpose(0, 1) for x in (query, keys, values))
        if cap := how.get("softcap"):  # As a bias that turns each score into the capped one.
            scores = q @ k.repeat_interleave(heads // kv_heads, 0).mT * dim**-0.5
            mask = torch.where(mask, cap * (scores / cap).tanh() - scores, -math.inf)
        if "sinks" in how:  # As one more key and value of zeros, with a bias.
            k, v = (torch.nn.functional.pad(x, (0, 0, 0, 1)) for x in (k, v))
            biases = torch.where(mask, 0.0, -math.inf).expand(heads, -1, -1)
            mask = torch.cat(
                [biases, how["sinks"].cpu()[:, None, None].expand(-1, new, 1)], 2
            ).double()
        expected.append(
            scaled_dot_product_attention(q, k, v, mask, enable_gqa=True).transpose(0, 1)
        )
        queries.append(query)
    tiles.append((sum(map(len, queries)), 1, -1, 0))
    queries.append(torch.ones(1, heads, dim, dtype=dtype))
    expected.append(torch.zeros(1, heads, dim))

    tables = (torch.tensor(x, dtype=torch.int32, device=device) for x in (tiles, pages))
    singles = len(list(takewhile(lambda tile: tile[1] == 1, tiles)))
    batch = PagedBatch(*tables, decoding=singles == len(tiles), singles=singles)
    query = torch.cat(queries).to(device, kernels.activation_dtype(dtype))
    actual = kernels.attention(query, cache, batch, dim**-0.5, **how).cpu().double()
    torch.testing.assert_close(actual, torch.cat(expected), atol=TOLERANCE[dtype], rtol=0)


@pytest.mark.parametrize("dtype", TOLERANCE)
@pytest.mark.parametrize(("heads", "kv_heads", "dim"), [(12, 2, 128), (2, 2, 64), (3, 1, 24)])
def test_decode_steps_and_chunks_match_dense_attention(form, heads, kv_heads, dim, dtype):
    compare(form, [(0, 1), (15, 1), (16, 1), (150, 1)], heads, kv_heads, dim, dtype)
    compare(form, [(140, 1), (0, 17), (37, 70), (31, 1), (16, 16)], heads, kv_heads, dim, dtype)


@pytest.mark.parametrize("window", [0, 20])
def test_a_sink_counts_once_however_its_context_is_split(form, window):
    how = {"window": window, "sinks": torch.tensor([-200.0, 0.5, 4.0, 200.0], device=form[1])}
    how |= {"splits": 3} if form[0].name == "triton" else {}
    compare(form, [(0, 1), (190, 1), (140, 18)], 4, 2, 24, torch.float32, **how)


@pytest.mark.parametrize(
    ("window", "softcap", "dtype"),
    [
        (1, 0, torch.float32),
        (16, 0, torch.float16),
        (21, 1.5, torch.float32),
        (150, 0, torch.float32),
        (0, 50, torch.bfloat16),
    ],
)
def test_windows_and_soft_caps(form, window, softcap, dtype):
    spans = [(0, 1), (15, 1), (16, 1), (36, 1), (300, 1), (0, 40), (170, 35)]
    compare(form, spans, 4, 2, 24, dtype, window=window, softcap=softcap)


@pytest.mark.parametrize(("capability", "dim"), [(75, 256), (86, 512)])
def test_wide_heads(form, capability, dim):
    with assume_capability(capability):
        compare(form, [(70, 1), (20, 40)], 3, 1, dim, torch.float32, window=30)


@pytest.mark.parametrize("splits", [2, 7, 32])
def test_splitting_a_context_changes_nothing(form, splits):
    kernels, device = form
    if kernels.name != "triton":
        pytest.skip("only the Triton form splits")
    split = replace(kernels, attention=partial(kernels.attention, splits=splits))
    compare((split, device), [(700, 1), (3, 1)], 6, 1, 32, torch.float32)
    # The second tile's last piece holds keys that its first tokens may not see.
    compare((split, device), [(200, 1), (300, 10), (125, 7), (0, 2)], 6, 1, 32, torch.float32)


@pytest.mark.parametrize(("heads", "kv_heads"), [(6, 1), (2, 2), (12, 1)])
def test_the_variants_for_gpus_without_matrix_instructions(form, heads, kv_heads):
    if form[0].name != "triton":
        pytest.skip("only the Triton form has them")
    with assume_capability(75):
        compare(form, [(150, 1), (0, 1), (20, 13)], heads, kv_heads, 32, torch.float16)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow_to_interpret
def test_pieces_cover_each_context_once_and_a_long_one_sets_no_pace(form, seed):
    kernels, device = form
    if kernels.name != "triton":
        pytest.skip("only the Triton form splits")
    from ecusum_fast.kernels.attention.triton_splits import plan_pieces

    random = np.random.default_rng(seed)
    contexts = random.integers(0, 2000, size=[1, 5, 70, 260][seed])
    contexts[random.integers(len(contexts))] = 30_000
    tiles = [(row, 1, context - 1, 0) for row, context in enumerate(contexts)]
    tiles = torch.tensor(tiles, dtype=torch.int32, device=device)
    pieces = plan_pieces(tiles, None, 2, splits=32 if seed < 2 else 1 + seed * 4).pieces.tolist()
    taken = 0
    for row, context in enumerate(contexts):
        mine = [index for index, piece in enumerate(pieces) if piece[0] == row + 1]
        starts, stops = ([pieces[index][column] for index in mine] for column in (1, 2))
        assert [*starts, context] == [0, *stops]
        parts = [pieces[index][3] for index in mine]
        assert mine[0] == row
        assert parts == ([*range(taken + 1, taken + 1 + len(mine))] if len(mine) > 1 else [0])
        taken = max(taken, *parts)
    assert taken <= 2 * (len(pieces) - len(tiles))
    assert max(stop - start for _, start, stop, _ in pieces) < 3500


@pytest.mark.parametrize("size", [1, 10])
def test_a_large_batch_still_splits_its_one_long_context(size):
    launches = []
    intercept = pytest.importorskip("ecusum_fast.kernels.support.triton_launch").intercept
    from ecusum_fast.kernels.attention.triton_splits import plan_pieces

    with intercept(launches.append):  # On a meta tensor, the sizes are those for a GPU.
        shapes = torch.empty(100, 4, dtype=torch.int32, device="meta")
        pieces = plan_pieces(shapes, None, 2, None, size > 1).pieces
    tiles = [[row, size, (500 if row else 16_000) - size, 0] for row in range(100)]
    tiles, pieces = torch.tensor(tiles).int(), torch.zeros_like(pieces, device="cpu")
    replace(launches[0], args=(tiles, pieces, torch.zeros_like(tiles), *launches[0].args[3:])).run()
    assert (pieces[:, 2] - pieces[:, 1]).max() == 512
    assert pieces[:, 0].bincount()[1:].tolist() == [32] + [1] * 99


def test_scores_that_overflow_fp16_are_sound(form):
    compare(form, [(20, 3)], 4, 2, 128, torch.float16, size=200.0)


def test_pools_past_two_to_the_31_elements(form):
    pool = 2**31 // (PAGE * 128) + 4
    compare(form, [(20, 2)], 2, 1, 128, torch.float16, pool=pool, first_page=pool - 3)


@pytest.mark.parametrize("poison", [math.inf, math.nan])
@pytest.mark.parametrize(("cached", "splits"), [(0, None), (13, None), (200, 4)])
def test_a_guess_that_overflows_fp16_spoils_no_row_before_it(form, poison, cached, splits):
    kernels, device = form
    torch.manual_seed(0)
    cache, new = kernels.allocate_cache(14, 2, 32, torch.half, device), 6
    cache.keys.normal_(), cache.values.normal_()
    tables = [[0, new, cached, 0]], range(14)
    tiles, pages = (torch.tensor(x, dtype=torch.int32, device=device) for x in tables)
    query = torch.randn(new, 6, 32).half().to(device, kernels.activation_dtype(torch.half))
    options = {"splits": splits} if kernels.name == "triton" else {}

    def attend():
        return kernels.attention(query, cache, PagedBatch(tiles, pages, False), 0.2, **options)

    sound = attend()
    for guess, part in (4, cache.keys), (2, cache.values):
        page, place = divmod(cached + guess, PAGE)
        part[page, :, place, 3], query[guess + 1 :] = poison, poison
        spoilt = attend()
        assert torch.equal(spoilt[:guess], sound[:guess])
    assert not spoilt[2].isfinite().all()  # The token itself must not pass for a sound one.


def test_without_matrix_instructions_a_short_draft_multiplies_few_rows(monkeypatch):
    """One drafted token of the target doubles the rows of its tile. A full tile has eight times."""
    launching = pytest.importorskip("ecusum_fast.kernels.support.triton_launch")
    from ecusum_fast.kernels.forms import load_kernels

    rows, call = [], launching._call_interpreted

    def counting(function, *args, **kwargs):
        if function.__name__ == "_attend_block":
            rows[-1] += int(args[1][0].shape[0])
        return call(function, *args, **kwargs)

    monkeypatch.setattr(launching, "_call_interpreted", counting)
    for new in 1, 2, 10:
        rows.append(0)
        with assume_capability(75):
            form = load_kernels("triton"), torch.device("cpu")
            compare(form, [(0, new)], 6, 1, 128, torch.float16)
    assert rows == [8, 16, 64]
