"""Each form writes and reads a quantized cache as `rounding.py` says."""

import math

import pytest
import torch
from torch.nn.functional import scaled_dot_product_attention

from ecusum_fast.kernels.attention.paging import PAGE, PagedBatch, page_bytes
from tests.kernels.test_attention import TOLERANCE
from tests.rounding import rounded_keys, rounded_values

KINDS = "fp8", "int8", "int4"
PAGES = [4, 1, 5, 0, 2]


class Sequence:
    def __init__(self, form, kind, dim, dtype=torch.float32):
        (self.kernels, self.device), self.dim, self.dtype = form, dim, dtype
        self.cache = self.kernels.allocate_cache(6, 2, dim, dtype, self.device, kind)
        self.cache.sides.table.fill_(math.nan)

    def ints(self, values):
        return torch.tensor(values, dtype=torch.int32, device=self.device)

    def feed(self, qkv, start):
        """qkv: [tokens, 4 + 2 + 2 heads, dim]. A padding token follows."""
        cells = [PAGES[t // PAGE] * PAGE + t % PAGE for t in range(start, start + len(qkv))]
        padded = torch.cat([qkv, qkv[:1] + 9]).flatten(1)
        padded = padded.to(self.device, self.kernels.activation_dtype(self.dtype))
        query = self.kernels.rotary(padded, None, None, self.cache, self.ints([*cells, -1]))[:-1]
        tiles = [[t, min(32, len(qkv) - t), start + t, 0] for t in range(0, len(qkv), 32)]
        batch = PagedBatch(self.ints(tiles), self.ints(PAGES), decoding=len(qkv) == 1)
        return self.kernels.attention(query, self.cache, batch, self.dim**-0.5).cpu().double()

    def stored(self, count):
        places = torch.arange(count, device=self.device)
        return self.cache.read(self.ints(PAGES).long()[places // PAGE], places % PAGE)


def tokens(count, dim, dtype=torch.float32, seed=0):
    return torch.randn(count, 8, dim, generator=torch.Generator().manual_seed(seed)).to(dtype)


def dense(query, keys, values):
    q, k, v = (x.double().transpose(0, 1) for x in (query, keys, values))
    return scaled_dot_product_attention(q, k, v, is_causal=True, enable_gqa=True).transpose(0, 1)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("dim", "dtype"), [(128, torch.float16), (25, torch.float32)])
def test_it_equals_dense_attention_on_rounded_keys_after_a_backtrack(form, kind, dim, dtype):
    sequence, qkv = Sequence(form, kind, dim, dtype), tokens(36, dim, dtype)
    qkv[3, 6] = 0
    qkv[4, 7, ::2] *= 2e-5  # Among FP8's denormals.
    outputs = [sequence.feed(qkv[:13], 0)]
    sequence.feed(tokens(6, dim, dtype, seed=1) * 50, 13)  # These are dropped.
    outputs += [sequence.feed(qkv[a:b], a) for a, b in ((13, 16), (16, 17), (17, 35), (35, 36))]
    keys, values = rounded_keys(qkv[:, 4:6], kind), rounded_values(qkv[:, 6:], kind)
    assert all(map(torch.equal, (x.cpu() for x in sequence.stored(36)), (keys, values)))
    expected = dense(qkv[:, :4], keys, values)
    torch.testing.assert_close(torch.cat(outputs), expected, atol=TOLERANCE[dtype], rtol=0)


@pytest.mark.parametrize(("kind", "error"), [("int8", 0.03), ("fp8", 0.3), ("int4", 0.5)])
def test_a_large_bias_costs_the_keys_no_precision(kind, error):
    keys = tokens(40, 64)[:, :2]
    keys[:, :, 5] += 300
    assert (rounded_keys(keys, kind) - keys).abs().max() < error


@pytest.mark.parametrize("poison", [math.inf, math.nan])
def test_a_guess_that_overflows_spoils_no_row_before_it(form, poison):
    sequence, qkv = Sequence(form, "int8", 32), tokens(19, 32)
    sequence.feed(qkv[:13], 0)
    sound = sequence.feed(qkv[13:], 13)
    for guess, head in (3, 4), (2, 6):  # A key that is its page's anchor, and a value.
        qkv[13 + guess, head, 3] = poison
        spoilt = sequence.feed(qkv[13:], 13)
        assert torch.equal(spoilt[:guess], sound[:guess]) and not spoilt[guess].isfinite().all()


@pytest.mark.parametrize("dim", [64, 128])
def test_int8_holds_1_8_times_the_tokens(form, dim):
    kernels, device = form
    cache = kernels.allocate_cache(1, 2, dim, torch.half, device, "int8")
    storages = (x.untyped_storage() for x in (cache.keys, cache.values, cache.sides.table))
    size = sum({storage.data_ptr(): storage.nbytes() for storage in storages}.values())
    assert size == page_bytes(2, dim, torch.half, "int8") <= 2 * 2 * PAGE * dim * 2 / 1.8
