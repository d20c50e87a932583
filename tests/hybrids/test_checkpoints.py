"""Qwen3.5 and gpt-oss as they are published."""

import numpy as np
import pytest
import torch
import transformers
from safetensors.torch import load_file, save_file
from transformers.integrations.mxfp4 import convert_moe_packed_tensors

from ecusum_fast import Decoder, UsageError
from ecusum_fast.engine.models.rounding import Rounding
from ecusum_fast.engine.models.source import Source
from ecusum_fast.settings import ModelSettings
from tests.helpers import assert_same_traces
from tests.hybrids.families import build, family
from tests.models.test_quantized import run, words, write


def wrapped(kind="qwen3_5_text"):
    """The family's text model, and the multimodal one around it."""
    text = build(kind)
    vision = {"depth": 1, "hidden_size": 64, "intermediate_size": 64, "num_heads": 2}
    config = transformers.AutoConfig.for_model(
        kind.removesuffix("_text"),
        text_config=text.config.to_dict(),
        vision_config=vision | {"out_hidden_size": 64, "num_position_embeddings": 4},
    )
    whole = transformers.AutoModelForImageTextToText.from_config(config).eval()
    whole.model.language_model, whole.lm_head = text.model, text.lm_head
    return text, whole


def linears(model):
    return {
        name: module
        for name, module in model.named_modules()
        if type(module).__name__.startswith("Linear") and "language_model" in name
    }


@pytest.mark.parametrize("kind", ["qwen3_5_text", "qwen3_5_moe_text"])
def test_the_multimodal_checkpoint_as_a_folder_and_as_a_model(tokenizer, tmp_path, kind):
    text, whole = wrapped(kind)
    write(tmp_path, whole, {"mtp.fc.weight2": torch.ones(3)}, None)
    assert any("language_model" in key for key in load_file(tmp_path / "model.safetensors"))
    expected, _ = run(text, tokenizer)
    for source in tmp_path, whole:
        actual, described = run(source, tokenizer)
        assert_same_traces(actual, expected, 1e-6)
        assert described["implementation"] == "native"


@pytest.mark.parametrize("stated_in", [("whole", "text"), ("whole",), ("text",)])
def test_a_tied_head_wherever_the_config_says_so(tokenizer, tmp_path, stated_in):
    text, whole = wrapped()
    text.lm_head.weight.data = text.model.embed_tokens.weight.data.clone()
    whole.save_pretrained(tmp_path)
    state, config = load_file(tmp_path / "model.safetensors"), whole.config
    del state["lm_head.weight"]
    save_file(state, tmp_path / "model.safetensors")
    config.tie_word_embeddings = "whole" in stated_in
    config.text_config.tie_word_embeddings = "text" in stated_in
    config.save_pretrained(tmp_path)
    assert_same_traces(run(tmp_path, tokenizer)[0], run(text, tokenizer)[0], 1e-6)


def test_nf4_at_load_and_as_a_checkpoint(tokenizer, tmp_path):
    from bitsandbytes.functional import dequantize_4bit

    text, whole = wrapped()
    whole.save_pretrained(tmp_path / "plain")

    def quantized(*skipped):
        config = transformers.BitsAndBytesConfig(
            load_in_4bit=True,
            bnb_4bit_quant_type="nf4",
            llm_int8_skip_modules=[*skipped, "lm_head"],
        )
        model = type(whole).from_pretrained(
            tmp_path / "plain", quantization_config=config, device_map="cpu"
        )
        for name, module in linears(model).items():
            state = getattr(module.weight, "quant_state", None)
            weight = dequantize_4bit(module.weight.data, state) if state else module.weight.data
            whole.get_submodule(name).weight.data = weight.float()
        return model, run(text, tokenizer)[0]

    _, expected = quantized()
    actual, _ = run(tmp_path / "plain", tokenizer, precision="nf4", backend="reference")
    assert_same_traces(actual, expected)

    model, expected = quantized("model.visual", "in_proj_a", "model.language_model.layers.1.mlp")
    model.save_pretrained(tmp_path / "packed")
    actual, described = run(tmp_path / "packed", tokenizer)
    assert_same_traces(actual, expected)
    assert (
        described["quantization"]["format"] == "nf4" and not described["quantization"]["expanded"]
    )


def test_nf4_follows_qwen3_next_s_order_of_outputs(tokenizer):
    runs = [
        run(family("qwen3_next"), tokenizer, precision="nf4", implementation=name)[0]
        for name in ("native", "transformers")
    ]
    assert_same_traces(*runs, 0.05)


@pytest.mark.parametrize("kind", ["qwen3_5_text", "qwen3_5_moe_text"])
def test_awq_with_its_small_projections_left_alone(tokenizer, tmp_path, kind):
    (text, whole), noise, tensors = wrapped(kind), np.random.default_rng(0), {}
    weights = {n: m.weight.data for n, m in linears(whole).items() if m.out_features % 8 == 0}
    for name, module in whole.named_modules():
        for index in range(4 * name.endswith(".experts")):  # AWQ stores each expert apart.
            gate, up = module.gate_up_proj.data[index].chunk(2)
            parts = {"gate": gate, "up": up, "down": module.down_proj.data[index]}
            weights |= {f"{name}.{index}.{part}_proj": weight for part, weight in parts.items()}
    for name, weight in weights.items():
        outputs, inputs = weight.shape
        codes, zeros = (noise.integers(16, size=(rows, outputs)) for rows in (inputs, inputs // 32))
        scales = (noise.random(zeros.shape) / 32).astype(np.float16)
        weight.copy_(torch.tensor((codes - zeros.repeat(32, 0)) * scales.repeat(32, 0)).T)
        order = np.arange(outputs).reshape(-1, 8)[:, [0, 2, 4, 6, 1, 3, 5, 7]].flatten()
        tensors |= {
            f"{name}.qweight": words(codes[:, order], 4),
            f"{name}.qzeros": words(zeros[:, order], 4),
            f"{name}.scales": torch.tensor(scales),
        }
    write(tmp_path, whole, tensors, {"quant_method": "awq", "bits": 4, "group_size": 32})
    state = load_file(tmp_path / "model.safetensors")
    save_file(
        {k: v for k, v in state.items() if not k.endswith("_proj")}, tmp_path / "model.safetensors"
    )
    actual, described = run(tmp_path, tokenizer)
    assert_same_traces(actual, run(text, tokenizer)[0], 1e-6)
    assert described["quantization"]["format"] == "awq"


def test_fp8_with_a_quantized_draft_head(tokenizer, tmp_path):
    (text, whole), tensors = wrapped(), {}
    for name, module in (linears(whole) | {"mtp.fc": torch.nn.Linear(4, 4)}).items():
        codes = (module.weight.data * 100).to(torch.float8_e4m3fn)
        module.weight.data, module.input_rounding = codes.float() * 0.01, Rounding(8, True)
        tensors |= {f"{name}.weight": codes, f"{name}.weight_scale": torch.tensor([0.01])}
    actual, described = run(write(tmp_path, whole, tensors, {"quant_method": "fp8"}), tokenizer)
    assert_same_traces(actual, run(text, tokenizer)[0])
    assert described["quantization"]["activations"] == "fp8, dynamic, by token"


def as_mxfp4(folder):
    model, tensors = build("gpt_oss"), {}
    for name, weight in model.named_parameters():
        if name.endswith(("gate_up_proj", "down_proj")):
            shape = len(weight), weight.shape[2], weight.shape[1] // 32
            blocks = torch.randint(256, (*shape, 16), dtype=torch.uint8)
            scales = torch.randint(120, 124, shape, dtype=torch.uint8)
            weight.data = convert_moe_packed_tensors(blocks, scales, dtype=torch.float32)
            tensors |= {f"{name}_blocks": blocks, f"{name}_scales": scales}
    write(folder, model, tensors, {"quant_method": "mxfp4"})
    state = load_file(folder / "model.safetensors")
    state = {key: value for key, value in state.items() if not key.endswith("_proj")}
    save_file(state, folder / "model.safetensors")
    return model, state


def test_mxfp4_experts_stay_packed(tokenizer, tmp_path, monkeypatch):
    model, _ = as_mxfp4(tmp_path)
    actual, described = run(tmp_path, tokenizer)
    assert_same_traces(actual, run(model, tokenizer)[0], 1e-5)
    assert described["quantization"] == {
        "format": "mxfp4",
        "bits": 4,
        "group_size": 32,
        "expanded": False,
    }

    monkeypatch.setattr("ecusum_fast.engine.models.quantized.mxfp4.attach_experts", lambda *_: None)
    loaded = Source(ModelSettings(path=str(tmp_path))).model(torch.bfloat16)
    assert loaded.model.layers[0].mlp.experts.down_proj.untyped_storage().nbytes() == 2


@pytest.mark.parametrize("fault", ["lacks", "NaN", "layout"])
def test_a_damaged_mxfp4_checkpoint(tokenizer, tmp_path, fault):
    (_, state), key = as_mxfp4(tmp_path), "model.layers.1.mlp.experts.down_proj_scales"
    scales = state.pop(key)
    state |= {"lacks": {}, "NaN": {key: scales | 255}, "layout": {key: scales.float()}}[fault]
    save_file(state, tmp_path / "model.safetensors")
    with pytest.raises(UsageError, match=fault):
        Decoder(tmp_path, tokenizer)


def test_doctor_checks_a_hybrid_and_estimates_its_memory(tokenizer, tmp_path, cli):
    wrapped()[1].save_pretrained(tmp_path), tokenizer.save_pretrained(tmp_path)
    printed = cli("doctor", f"model.path={tmp_path}", "precision=fp32").out
    assert "check transformers: ok" in printed and "11.3 kB of state for each sequence" in printed
    assert "384 states" in printed
