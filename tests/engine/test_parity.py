"""The engine against transformers' own output."""

import logging

import pytest
import torch
from transformers import AutoModelForCausalLM, BitsAndBytesConfig

from ecusum_fast import Decoder
from ecusum_fast.engine.paging.scheduler import Scheduler
from tests.helpers import (
    JUMPY,
    assert_same_traces,
    greedy,
    preempt_at_least_once,
    random_prompts,
    tiny_model,
)

VARIANTS = [
    ("qwen2", {}),
    ("qwen3", {"head_dim": 24}),
    ("llama", {"tie_word_embeddings": True, "attention_bias": True, "mlp_bias": True}),
    ("llama", {"rope_parameters": {"rope_type": "yarn", "factor": 4.0, "rope_theta": 1e4}}),
    ("mistral", {"sliding_window": 9}),
    ("qwen2", {"use_sliding_window": True, "max_window_layers": 1, "sliding_window": 17}),
    ("gemma2", {"sliding_window": 9, "head_dim": 24, "attn_logit_softcapping": 0.3}),
    ("gpt2", {"scale_attn_by_inverse_layer_idx": True}),
]
TEXTS = [
    "Once upon a time",
    "Two plus two is",
    "The old lighthouse recorder counted ships. " * 4,
    "Hi",
]


@pytest.fixture
def preemptions(monkeypatch):
    seen, preempt = [], Scheduler.preempt
    monkeypatch.setattr(Scheduler, "preempt", lambda *args: seen.append(preempt(*args)))
    monkeypatch.setattr(Scheduler, "schedule", preempt_at_least_once)
    return seen


@pytest.mark.parametrize(("kind", "changes"), VARIANTS)
@pytest.mark.slow_to_interpret
def test_greedy_equals_generate_in_mixed_batches(form, tokenizer, preemptions, kind, changes):
    kernels, device = form
    interpreted = kernels.name == "triton" and device.type == "cpu"
    if interpreted and (kind in ("llama", "mistral") or "use_sliding_window" in changes):
        pytest.skip("the interpreter is slow, and this calls no kernel variant of its own")
    model, prompts = tiny_model(kind, **changes), random_prompts(14, 1, 15, 33)
    sizes = {"kv_tokens": 64, "prefill_tokens": 11, "max_batch": 3}
    decoder = Decoder(model, tokenizer, backend=kernels.name, device=device, **sizes)
    count = 6 if interpreted else 20
    traces = decoder.generate(prompts, "vanilla", temperature=0, max_new_tokens=count)
    assert [trace.token_ids for trace in traces] == [greedy(model, p, count) for p in prompts]
    assert preemptions or interpreted
    assert not decoder.describe()["fallbacks"]


@pytest.mark.parametrize("name", ["openai-community/gpt2", "smollm2"])
@pytest.mark.slow
def test_greedy_equals_generate_on_real_models(request, preemptions, name):
    name = request.getfixturevalue("made_model")(name) if name == "smollm2" else name
    decoder = Decoder(name, precision="fp32", kv_tokens=128, prefill_tokens=24)
    traces = decoder.generate(TEXTS, "vanilla", temperature=0, max_new_tokens=40)
    model = AutoModelForCausalLM.from_pretrained(name, dtype=torch.float32)
    assert [t.token_ids for t in traces] == [greedy(model, t.prompt_ids, 40) for t in traces]
    assert preemptions


def test_every_form_gives_the_cpu_path_s_controlled_run(form, decoder, tokenizer, caplog):
    kernels, device = form
    with caplog.at_level(logging.WARNING):
        other = Decoder(tiny_model(), tokenizer, backend=kernels.name, device=device, kv_tokens=96)
    assert ("interpreter" in caplog.text) == (kernels.name == "triton" and device.type == "cpu")
    settings = {
        "mu0": 0,
        "tau": 0.01,
        "backtrack": 3,
        "budget": 2,
        "marker": "Hm",
        "spike_warmup": 2,
    }
    prompts = random_prompts(13, 30)
    expected = decoder.generate(prompts, max_new_tokens=16, **settings)
    assert any(trace.forced.any() for trace in expected)
    assert_same_traces(other.generate(prompts, max_new_tokens=16, **settings), expected, 1e-3)


@pytest.mark.parametrize("max_batch", [1, 3, 16])
def test_a_controlled_run_equals_vanilla_up_to_its_first_intervention(
    decoder, tokenizer, max_batch
):
    prompts = random_prompts(*range(1, 40, 4))
    vanilla = decoder.generate(prompts, "vanilla", max_new_tokens=70, seed=5, **JUMPY)
    batched = Decoder(tiny_model(), tokenizer, device="cpu", max_batch=max_batch)
    controlled = batched.generate(prompts, max_new_tokens=70, seed=5, **JUMPY)
    assert sum(bool(trace.interventions) for trace in controlled) > 5
    for plain, trace in zip(vanilla, controlled, strict=True):
        first = list(trace.attempts())[-1][0] if trace.interventions else trace
        end = plain.alarms[0] + 1 if trace.interventions else None
        assert first.token_ids == plain.token_ids[:end]
        assert first.cusum.tolist() == plain.cusum[:end].tolist()


def test_the_number_of_threads_changes_no_bit_and_is_respected(decoder):
    before, runs = torch.get_num_threads(), []
    try:
        for count in (1, 2, 5):
            torch.set_num_threads(count)
            runs.append(decoder.generate(random_prompts(300, 1, 77), max_new_tokens=40, **JUMPY))
            assert torch.get_num_threads() == count
            assert_same_traces(runs[-1], runs[0], tolerance=0)
    finally:
        torch.set_num_threads(before)


@pytest.mark.parametrize("precision", ["fp16", "bf16", "nf4"])
@pytest.mark.parametrize("kind", ["qwen2", "gpt2"])
@pytest.mark.slow_to_interpret
def test_low_precisions_track_transformers(form, tokenizer, tmp_path, kind, precision):
    kernels, device = form
    tiny_model(kind).save_pretrained(tmp_path)
    options = {}
    if precision == "nf4":
        nf4 = BitsAndBytesConfig(load_in_4bit=True, bnb_4bit_quant_type="nf4")
        options = {"quantization_config": nf4, "device_map": "cpu"}
    decoder = Decoder(tmp_path, tokenizer, precision=precision, backend=kernels.name, device=device)
    dtype = decoder.engine.model.network.dtype
    model = AutoModelForCausalLM.from_pretrained(tmp_path, dtype=dtype, **options)
    settings = {"temperature": 1, "min_p": 0, "max_new_tokens": 4, "ignore_eos": True}
    for trace in decoder.generate(random_prompts(20, 5), "vanilla", **settings):
        logits = model(torch.tensor([trace.prompt_ids + trace.token_ids[:-1]])).logits[0, -4:]
        expected = logits.float().log_softmax(-1)[range(4), trace.token_ids].tolist()
        assert trace.logprob == pytest.approx(expected, abs=0.01 if dtype == torch.half else 0.07)


@pytest.mark.parametrize("nested", [False, True])
def test_nf4_storage_dequantizing_once_and_a_caller_s_4bit_model_agree(tokenizer, tmp_path, nested):
    tiny_model().save_pretrained(tmp_path)
    nf4 = BitsAndBytesConfig(
        load_in_4bit=True, bnb_4bit_quant_type="nf4", bnb_4bit_use_double_quant=nested
    )
    model = AutoModelForCausalLM.from_pretrained(
        tmp_path, quantization_config=nf4, device_map="cpu"
    )
    decoders = [Decoder(model, tokenizer), Decoder(model, tokenizer, expand=True)]
    if not nested:
        decoders.append(Decoder(tiny_model(), tokenizer, precision="nf4"))
    runs = [d.generate(random_prompts(9, 20), max_new_tokens=12) for d in decoders]
    assert all(d.describe()["precision"] == "nf4" for d in decoders)
    for run in runs[1:]:
        assert_same_traces(run, runs[0])
