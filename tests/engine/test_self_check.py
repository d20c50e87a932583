"""The self-check finds small faults in the coarsest type, and blames no kernel for rounding."""

from dataclasses import replace

import pytest
import torch

from ecusum_fast import Decoder
from ecusum_fast.cli.doctor.examination import OTHER_MODELS
from ecusum_fast.engine.checks.self_check import check_kernel
from ecusum_fast.engine.checks.setup import KernelSetup
from ecusum_fast.engine.models.network import Shape, with_kernels
from ecusum_fast.engine.models.rounding import Rounding
from ecusum_fast.kernels.attention import reference
from ecusum_fast.kernels.attention.paging import PAGE
from ecusum_fast.kernels.forms import load_kernels
from tests.diagnosis.planted import KERNELS, field_of, too_large
from tests.engine.test_graphs import tape_capture
from tests.helpers import tiny_model

SHAPE = Shape(192, 256, 12, 2, 128, logits=1024, max_positions=512)
CPU = torch.device("cpu")


def setup(kernels, device=CPU, **faulty):
    return KernelSetup(
        replace(kernels, **faulty), device, torch.bfloat16, SHAPE, 1000, **OTHER_MODELS
    )


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.slow_to_interpret
def test_each_kernel_passes_in_bf16(form, name):
    assert check_kernel(name, setup(*form)).problem is None


@pytest.mark.parametrize("name", KERNELS)
def test_a_result_that_is_five_percent_too_large_fails_in_bf16(name):
    kernels, field = load_kernels("reference"), field_of(name)
    faulty = setup(kernels, **{field: too_large(name, getattr(kernels, field))})
    assert "MismatchError" in check_kernel(name, faulty).problem


def wrong_scale(query, cache, batch, scale, **options):
    return reference.attention(query, cache, batch, scale * 1.03, **options)


def stale_page(query, cache, batch, scale, **options):
    """As if a buffer were read a turn too early, once, after 3,000 keys."""
    pages = batch.pages.clone()
    if len(pages) > (late := 3000 // PAGE):
        pages[late] = pages[late - 4]
    return reference.attention(query, cache, replace(batch, pages=pages), scale, **options)


@pytest.mark.parametrize("fault", [wrong_scale, stale_page])
def test_subtler_faults_of_attention_fail_in_bf16(fault):
    faulty = setup(load_kernels("reference"), attention=fault)
    assert "MismatchError" in check_kernel("attention", faulty).problem


def test_the_check_of_attention_has_a_piece_of_4000_keys():
    from ecusum_fast.engine.checks.cases import CASES
    from ecusum_fast.kernels.support.triton_launch import intercept

    longest = []

    def plan_only(launch):
        if launch.kernel.__name__ == "plan_kernel":
            launch.run()
            longest.append(int((launch.args[1][:, 2] - launch.args[1][:, 1]).max()))

    with intercept(plan_only):
        list(CASES["attention"](setup(load_kernels("triton"))))
    assert max(longest) == 4000


def interpreted(model, tokenizer):
    sizes = {"max_batch": 3, "kv_tokens": 160, "draft_tokens": 0, "prefill_tokens": 16}
    return Decoder(model, tokenizer, backend="triton", precision="fp16", **sizes).engine


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["rounded activations", "experts"])
def test_a_model_that_magnifies_rounding_keeps_its_graphs(tokenizer, kind):
    if kind == "experts":
        model = tiny_model(
            "qwen3_moe", num_experts=8, num_experts_per_tok=1, moe_intermediate_size=32
        )
        for layer in model.model.layers:  # With near ties, the last digit chooses the expert.
            layer.mlp.gate.weight.data[1:] = layer.mlp.gate.weight[0] + 1e-4 * torch.randn(7, 64)
    else:
        model = tiny_model(num_hidden_layers=6)
        for module in model.model.layers.modules():
            module.input_rounding = Rounding(6)
    engine = interpreted(model, tokenizer)
    engine.verify_forward_pass()
    engine.use_graphs(lambda function: function)
    assert engine.fallbacks == {} and engine.runner.graphs and engine.runner.mixed_graphs


def test_a_kernel_that_is_wrong_in_the_forward_pass_is_named_and_the_graphs_stay(tokenizer):
    engine = interpreted(tiny_model(num_hidden_layers=1), tokenizer)
    network = engine.model.network
    kernels = replace(network.kernels, norm=too_large("norm", network.kernels.norm))
    engine.runner.network = with_kernels(network, kernels)
    engine.verify_forward_pass()
    engine.use_graphs(tape_capture)
    assert list(engine.fallbacks) == ["norm"] and "forward pass" in engine.fallbacks["norm"]
    assert (
        engine.runner.graphs
        and engine.runner.network.kernels.norm is load_kernels("reference").norm
    )


def test_a_forward_pass_that_cannot_be_checked_is_reported_and_stops_nothing(
    tokenizer, monkeypatch
):
    def out_of_memory(runner):
        raise torch.OutOfMemoryError("no room")

    engine = interpreted(tiny_model(num_hidden_layers=1), tokenizer)
    kernels = engine.runner.network.kernels
    monkeypatch.setattr("ecusum_fast.engine.checks.self_check.check_forward_pass", out_of_memory)
    engine.verify_forward_pass()
    assert engine.fallbacks == {"forward_pass": "OutOfMemoryError: no room"}
    assert engine.runner.network.kernels == kernels


def test_tuning_that_fails_midway_leaves_every_default(tokenizer, monkeypatch):
    engine = interpreted(tiny_model(num_hidden_layers=1), tokenizer)
    kernels = engine.model.network.kernels
    tuner = "ecusum_fast.engine.tuning.tuner.Tuner"
    monkeypatch.setattr(f"{tuner}.tuned_kernels", lambda self: replace(kernels, attention=None))
    monkeypatch.setattr(f"{tuner}.tune_products", lambda *_, **__: 1 / 0)
    engine.tune()
    assert list(engine.fallbacks) == ["tuning"] and engine.model.network.kernels == kernels
