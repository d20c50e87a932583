"""The rotary, norm and activation steps against transformers' own modules."""

import pytest
import torch
from transformers.activations import ACT2FN
from transformers.models.qwen3.modeling_qwen3 import Qwen3RMSNorm
from transformers.models.qwen3_next.modeling_qwen3_next import apply_rotary_pos_emb

from ecusum_fast.kernels.attention.paging import PAGE
from ecusum_fast.kernels.rotary.inputs import Angles, HeadNorm

TOLERANCE = {torch.float32: 1e-5, torch.float16: 4e-3, torch.bfloat16: 3e-2}
pytestmark = pytest.mark.parametrize("dtype", TOLERANCE)


@pytest.fixture
def place(form, dtype):
    torch.manual_seed(0)
    return lambda x: x.to(form[1], form[0].activation_dtype(dtype))


def random(dtype, *shape):
    return torch.randn(shape).to(dtype).float()


def assert_close(actual, expected, dtype):
    limit = TOLERANCE[dtype]
    torch.testing.assert_close(actual.cpu().float(), expected, atol=limit, rtol=limit)


def rms_norm(x, weight):
    module = Qwen3RMSNorm(len(weight), eps=1e-6)
    module.weight.data = weight
    return module(x).detach()


@pytest.mark.parametrize("width", [40, 1536])
@pytest.mark.parametrize("centred", [False, True])
def test_norm(form, place, dtype, width, centred):
    x, residual = random(dtype, 3, width), (random(dtype, 3, width) + 1).to(dtype).float()
    weight, bias = random(dtype, 2, width)
    out, hidden = form[0].norm(
        place(x), place(residual), place(weight), place(bias) if centred else None, 1e-6
    )
    total = x + residual
    layer_norm = torch.nn.functional.layer_norm(total, [width], weight, bias, 1e-6)
    assert_close(hidden, total, dtype)
    assert_close(out, layer_norm if centred else rms_norm(total, weight), dtype)


@pytest.mark.parametrize("width", [40, 1100])
def test_activation(form, place, dtype, width):
    x = random(dtype, 3, 2 * width) * 4
    x[0, :2] = torch.tensor([-128, 128])
    assert_close(form[0].activation(place(x), False), ACT2FN["gelu_new"](x), dtype)
    gated = ACT2FN["silu"](x[:, :width]) * x[:, width:]
    assert_close(form[0].activation(place(x), True), gated, dtype)


@pytest.mark.parametrize("dim", [24, 128])
@pytest.mark.parametrize(("rotated", "normed"), [(0, False), (1, False), (1, True), (0.25, True)])
def test_rotary(form, place, dtype, dim, rotated, normed):
    kernels, device = form
    qkv, weights = random(dtype, 4, 10, dim), random(dtype, 2, dim)
    turn = torch.randn(4, int(dim * rotated) // 2)
    query, key, value = qkv.split([6, 2, 2], dim=1)
    if normed:
        query, key = rms_norm(query, weights[0]), rms_norm(key, weights[1])
    if rotated:
        query, key = apply_rotary_pos_emb(query, key, turn.cos().tile(2), turn.sin().tile(2))
    cache = kernels.allocate_cache(3, 2, dim, dtype, device)
    cache.keys.zero_(), cache.values.zero_()
    cells = [PAGE - 1, PAGE, -1, 2 * PAGE + 5]
    actual = kernels.rotary(
        place(qkv.flatten(1)),
        Angles(turn.cos().to(device), turn.sin().to(device)) if rotated else None,
        HeadNorm(*place(weights), 1e-6) if normed else None,
        cache,
        torch.tensor(cells, dtype=torch.int32, device=device),
    )
    assert_close(actual, query, dtype)
    for stored, source in [(cache.keys, key), (cache.values, value)]:
        expected = torch.zeros(3 * PAGE, 2, dim)
        expected[[cells[0], cells[1], cells[3]]] = source[[0, 1, 3]]
        assert_close(stored.transpose(1, 2).flatten(0, 1), expected, dtype)
