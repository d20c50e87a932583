"""Products on packed weights, against gguf's own unpacking and float64."""

from dataclasses import replace

import gguf
import numpy as np
import pytest
import torch

from ecusum_fast.engine.checks.packed_cases import random_weight
from ecusum_fast.engine.models.quantized.gguf_blocks import BLOCK_TYPES
from ecusum_fast.kernels.experts.inputs import ExpertWeights, PackedExperts, group_pairs
from ecusum_fast.kernels.linear import cpu, onednn
from ecusum_fast.kernels.linear.cpu import PanelLinear
from ecusum_fast.kernels.linear.onednn import OneDnnLinear
from ecusum_fast.kernels.linear.packed import Coding, PackedKind, PackedWeight
from ecusum_fast.kernels.linear.plan import Plan, plan_for
from ecusum_fast.kernels.linear.weights import merge
from ecusum_fast.kernels.support.microkernel import NARROW, WIDE
from ecusum_fast.kernels.support.vector_ir import has_feature
from tests.kernels.codings import CODINGS, random_blocks


def weight_of(name, outputs=83, inputs=512, dtype=torch.float32, reordered=False):
    return random_weight(PackedKind(*CODINGS[name], inputs, reordered), outputs, dtype)


def relative_error(actual, x, dense):
    expected = x.double().cpu() @ dense.double().T
    return float(((actual.cpu() - expected).norm(dim=1) / expected.norm(dim=1)).max())


@pytest.mark.parametrize("name", BLOCK_TYPES)
def test_a_repacked_gguf_type_has_the_very_bits_that_gguf_gives(name):
    blocks = random_blocks(name, 9, 768)
    expected = gguf.dequantize(blocks, gguf.GGMLQuantizationType[name])
    weight = BLOCK_TYPES[name].repack(torch.from_numpy(blocks))
    assert np.array_equal(weight.expand().numpy(), expected)
    assert weight.nbytes <= 1.2 * blocks.nbytes
    if weight.factors is not None:
        assert weight.factors.int().abs().max() <= weight.coding.largest_factor


def test_a_case_worked_out_by_hand():
    codes = torch.arange(64, dtype=torch.uint8)[None] % 8
    parts = {"scales": torch.tensor([[0.5, -2.0]]), "zeros": torch.tensor([[1, 4]]).byte()}
    weight = PackedWeight.of(Coding(3, 32, None), codes, **parts)
    assert weight.expand()[0, [0, 7, 32, 39]].tolist() == [-0.5, 3, 8, -6]
    backwards = replace(weight, order=torch.arange(64).flip(0))
    assert backwards.expand()[0, [63, 56, 31, 24]].tolist() == [-0.5, 3, 8, -6]
    with pytest.raises(ValueError, match="cannot be merged"):
        merge([weight, backwards])


@pytest.mark.parametrize("name", CODINGS)
def test_each_form_holds_the_exact_weights_and_multiplies_by_them(form, name):
    kernels, device = form
    weight = weight_of(name, 70, 256, reordered=name == "awq")
    dense, bias, x = weight.expand(), torch.randn(70), torch.randn(19, 256)
    product = kernels.prepare_linear(weight.to(device), bias.to(device))
    ids = torch.tensor([69, 0, 17], dtype=torch.int32)
    assert torch.equal(product.look_up(ids.to(device)).cpu(), dense[ids])
    for rows, product.most_rows, product.processors in (2, 64, 0), (19, 64, 6), (19, 0, 0):
        actual = product(x[:rows].to(device)).cpu() - bias
        assert relative_error(actual, x[:rows], dense) < 3e-6
    with pytest.raises((ValueError, RuntimeError)):
        product(x[:, :128].to(device))


def test_packed_experts(form):
    kernels, device = form
    weight, x = weight_of("Q4_K", 3 * 20, 256, reordered=True), torch.randn(9, 256)
    chosen = torch.randint(3, (9, 2))
    prepared = kernels.prepare_experts(ExpertWeights(PackedExperts(weight.to(device), 3)))
    actual = kernels.experts(x.to(device), prepared, group_pairs(chosen.to(device), 3))
    expected = torch.einsum("tk,tcnk->tcn", x, weight.expand().view(3, 20, 256)[chosen])
    torch.testing.assert_close(actual.cpu(), expected.flatten(0, 1), atol=1e-4, rtol=0)


def assert_right_in_any_batch(product, dense, limit, rounded=lambda x: x):
    x = torch.randn(140, dense.shape[1], generator=torch.Generator().manual_seed(0))
    x[1, ::100] *= 300  # Real activations have such outliers.
    whole = product(x)
    assert relative_error(whole, rounded(x), dense) < limit
    for rows in range(1, 12):
        assert torch.equal(product(x[:rows]), whole[:rows])
    x[0, 5], x[2, 7], x[3] = torch.inf, torch.nan, 0
    for rows in 4, 9:
        spoilt = product(x[:rows])
        assert not spoilt[[0, 2]].isfinite().any() and not spoilt[3].any()
        assert torch.equal(spoilt[1], whole[1])


@pytest.mark.parametrize(
    ("name", "dtype", "geometry"),
    [
        *((name, torch.half, None) for name in ("Q4_K", "Q5_K", "Q6_K", "Q4_0", "Q8_0", "awq")),
        ("IQ4_XS", torch.half, None),
        *((name, torch.float32, None) for name in ("Q4_K", "nf4", "fp8")),
        ("Q4_K", torch.half, "other"),
        ("Q4_K", torch.float32, "other"),
        *(
            pytest.param(name, torch.half, None, marks=pytest.mark.slow)
            for name in ("Q2_K", "Q3_K", "Q4_1", "Q5_0", "int8", "IQ4_NL", "nf4")
        ),
    ],
)
def test_the_cpu_s_rows_are_the_same_in_any_batch(name, dtype, geometry):
    """ "other" is the tiling of the kind of CPU that this is not, on this one's instructions."""
    weight = weight_of(name, 83, 768, dtype)
    plan = plan_for(weight)
    if geometry:
        plan = plan_for(weight, NARROW if plan.geometry == WIDE else WIDE)
    limit = 2e-4 if plan.arithmetic == "integers" else 3e-6
    assert_right_in_any_batch(PanelLinear(weight, None, plan), weight.expand(), limit)


@pytest.mark.skipif(not has_feature("avx2"), reason="integer tiles need AVX2")
def test_nf4_s_table_is_rounded_only_on_request_and_then_by_less_than_fp16_would():
    weight = weight_of("nf4", 83, 768, torch.half)
    dense, ones = weight.expand(), torch.eye(768)
    assert torch.equal(cpu.prepare_linear(weight, None)(ones), dense.T)
    rounded = cpu.prepare_linear(weight, None, "rounded")
    assert rounded.route == "integers" and torch.equal(rounded.look_up(torch.arange(83)), dense)
    assert 0 < (rounded(ones) - dense.T).norm() < (dense.half() - dense).norm() / 3
    assert_right_in_any_batch(rounded, dense, 2e-4)
    largest = replace(weight, low=torch.full_like(weight.low, -1))  # The largest sums must fit.
    for x in torch.ones(1, 768), torch.ones(7, 768):
        product = cpu.prepare_linear(largest, None, "rounded")
        assert relative_error(product(x), x, largest.expand()) < 5e-4


def test_in_float32_the_cpu_s_packed_and_expanded_products_are_equal():
    weight, x = weight_of("Q4_K"), torch.randn(9, 512)
    assert torch.equal(PanelLinear(weight, None)(x), PanelLinear(weight.expand(), None)(x))


@pytest.mark.parametrize(("name", "code", "factor"), [("Q6_K", 0, -128), ("int8", 255, None)])
def test_the_largest_integer_sums_do_not_overflow(name, code, factor):
    weight = weight_of(name, 16, 256, torch.half)
    parts = {"scales": weight.scales}
    if factor:
        parts["factors"] = torch.full_like(weight.factors, factor)
    else:
        parts["zeros"] = torch.zeros_like(weight.zeros)
    codes = torch.full((16, 256), code, dtype=torch.uint8)
    weight = replace(PackedWeight.of(weight.coding, codes, **parts), dtype=torch.half)
    for rows in 1, 7:
        x = torch.ones(rows, 256)
        assert relative_error(PanelLinear(weight, None)(x), x, weight.expand()) < 5e-4


@pytest.mark.parametrize("name", ["Q4_K", "Q6_K"])
def test_integer_activations_err_less_than_fp16_ones(name):
    weight, x = weight_of(name, 400, 768, torch.half), torch.randn(50, 768)
    dense = weight.expand()
    in_fp16 = relative_error(x.half().double() @ dense.double().T, x, dense)
    assert relative_error(PanelLinear(weight, None)(x), x, dense) < in_fp16


def test_the_bf16_tiles_against_an_emulation_and_where_it_exists_the_instruction():
    weight, x = torch.randn(101, 333).bfloat16(), torch.randn(19, 333)
    emulated = PanelLinear(weight, None, Plan("bf16 emulated", torch.bfloat16, None, WIDE))
    assert_right_in_any_batch(emulated, weight, 3e-6, torch.Tensor.bfloat16)
    if cpu.HAS_BF16:
        real = PanelLinear(weight, None, cpu.BF16)
        assert_right_in_any_batch(real, weight, 3e-6, torch.Tensor.bfloat16)
        torch.testing.assert_close(real(x), emulated(x), atol=1e-4, rtol=0)


@pytest.mark.parametrize("name", ["nf4", "fp8"])
def test_packed_weights_on_the_bf16_tiles_equal_their_expansion(name):
    weight, x = weight_of(name, 83, 640, torch.bfloat16), torch.randn(9, 640)
    dense, arithmetic = weight.expand().bfloat16(), "bf16" if cpu.HAS_BF16 else "bf16 emulated"
    packed, expanded = (
        PanelLinear(w, None, plan_for(w, WIDE, arithmetic)) for w in (weight, dense)
    )
    assert_right_in_any_batch(packed, dense, 3e-6, torch.Tensor.bfloat16)
    assert torch.equal(packed(x), expanded(x))


@pytest.mark.parametrize(
    ("product", "ours_takes", "sound", "route"),
    [
        ("auto", 0.5, True, "bf16 emulated"),
        ("auto", 1.2, True, "bf16 emulated"),
        ("auto", 2.0, True, "oneDNN"),
        ("own", 2.0, True, "bf16 emulated"),
        ("library", 0.5, True, "oneDNN"),
        ("own", 0.5, False, "oneDNN"),
    ],
)
def test_a_bf16_cpu_takes_onednn_if_ours_is_wrong_or_clearly_slower(
    monkeypatch, caplog, product, ours_takes, sound, route
):
    monkeypatch.setattr(cpu, "HAS_BF16", True)
    monkeypatch.setattr(cpu, "BF16", Plan("bf16 emulated", torch.bfloat16, None, WIDE))
    monkeypatch.setattr(cpu, "_bf16_verdict", cpu._bf16_verdict.__wrapped__)
    monkeypatch.setattr(OneDnnLinear, "__init__", lambda *_: None)
    monkeypatch.setattr(onednn, "_log_time", lambda p: (p.route != "oneDNN") * np.log(ours_takes))
    if not sound:
        monkeypatch.setattr(PanelLinear, "__call__", lambda _, x: x[:, :101])
    assert cpu.prepare_linear(torch.ones(4, 8).bfloat16(), None, product).route == route
    assert ("SELF-CHECK FAILED" in caplog.text) != sound
    assert cpu.prepare_linear(torch.ones(4, 8).half(), None, product).route == "floats"
    packed = cpu.choose_plan(weight_of("fp8", dtype=torch.bfloat16), product)[0]
    assert packed.arithmetic == ("floats" if route == "oneDNN" else route)


@pytest.mark.skipif(not torch.backends.mkldnn.is_available(), reason="needs oneDNN")
def test_the_trial_runs_both_products_and_leaves_the_threads_alone(monkeypatch):
    from ecusum_fast.kernels.support import team

    calls, draw = [], onednn._random
    monkeypatch.setattr(onednn, "_TRIAL_SHAPE", (64, 32))
    monkeypatch.setattr(onednn, "_random", lambda *shape: draw(*shape).float())
    monkeypatch.setattr(team._caller, "on_openmp", False)
    onednn.rivals_onednn(lambda _weight: lambda x: calls.append(len(x)))
    assert set(calls) == {4, 64, 256} and not team._caller.on_openmp


@pytest.mark.parametrize("library", [True, False])
def test_a_device_s_trial_finds_where_expanding_begins_to_win(library):
    pytest.importorskip("triton")
    from ecusum_fast.kernels.linear.triton import prepare_linear
    from ecusum_fast.kernels.linear.triton_blocks import CANDIDATES
    from ecusum_fast.kernels.linear.triton_trial import choose_routes

    def choose(product, rows, routes, call):
        tried = call(routes[-1]).func
        assert (tried.most_rows == 0) == library and tried is not product
        return routes[-1] if rows > product.weight.shape[0] else routes[1]

    weights = [weight_of("Q4_0", n, 32, torch.half) for n in (8, 200, 200, 999)]
    products = [prepare_linear(weight, None, "auto" if library else "own") for weight in weights]
    choose_routes(products, choose, library)
    assert [p.most_rows for p in products] == ([0, 128, 128, 512] if library else [2**31] * 4)
    assert products[1].route == ("packed up to 128 rows" if library else "packed")
    assert products[2].blocks[64] == CANDIDATES[64][1]


@pytest.mark.parametrize("name", ["nf4", "Q6_K"])
@pytest.mark.slow_to_interpret
def test_every_candidate_of_the_packed_product(form, name):
    kernels, device = form
    if kernels.name != "triton":
        pytest.skip("only the Triton form has them")
    from ecusum_fast.kernels.linear.triton_blocks import CANDIDATES

    weight, x = weight_of(name, 150, 512, torch.half), torch.randn(140, 512).half()
    product = kernels.prepare_linear(weight.to(device), None)
    for blocks in {blocks for candidates in CANDIDATES.values() for blocks in candidates}:
        product.most_rows, product.blocks, rows = 999, {999: blocks}, x[: blocks.rows + 5]
        for product.processors in 0, 16:
            assert relative_error(product(rows.to(device)), rows, weight.expand().half()) < 1e-3
