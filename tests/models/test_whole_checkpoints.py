"""Every stored tensor is used, is one that no text model needs, or is refused by name."""

import json
import shutil

import gguf
import numpy as np
import pytest
import torch
import transformers
from safetensors.torch import load_file, save_file

from ecusum_fast import Decoder, UsageError
from ecusum_fast.cli.doctor.quick import check_model
from ecusum_fast.engine.models import hardware
from ecusum_fast.settings import DecoderSettings
from tests.helpers import assert_same_traces, tiny_model
from tests.hybrids import test_gguf as hybrid_gguf
from tests.models.every_type import _shrunk, small_model
from tests.models.test_packed import deepseek_tokens, stays_packed, write_gguf
from tests.models.test_quantized import assert_follows, run, words, write


def with_tensors(folder, copy, **added):
    shutil.copytree(folder, copy)
    file = copy / "model.safetensors"
    save_file(load_file(file) | added, file, {"format": "pt"})
    return copy


def replace_tensors(folder, change, quantization):
    """`change` maps a stored name and tensor to those that take its place, or to None."""
    file, state = folder / "model.safetensors", {}
    for name, tensor in load_file(file).items():
        state |= change(name, tensor) or {name: tensor}
    save_file({name: tensor.contiguous().clone() for name, tensor in state.items()}, file)
    config = json.loads((folder / "config.json").read_text())
    (folder / "config.json").write_text(json.dumps(config | {"quantization_config": quantization}))


def test_one_stray_tensor_is_refused_by_its_name(tiny_folder, tmp_path):
    stray = "model.layers.1.mlp.up_proj.pre_scale"
    with pytest.raises(UsageError, match=f"has {stray}, which its model has no use for"):
        Decoder(with_tensors(tiny_folder, tmp_path / "stray", **{stray: torch.ones(1)}))
    names = "vision_tower.a.weight", "audio_tower.a.bias", "mtp.fc.weight", "model.rotary.inv_freq"
    listed = with_tensors(tiny_folder, tmp_path / "listed", **{n: torch.ones(2) for n in names})
    assert_same_traces(run(listed, None)[0], run(tiny_folder, None)[0])


@pytest.mark.parametrize("architecture", ["qwen2", "qwen35"])
def test_a_gguf_file_s_stray_tensor_is_refused_too(tokenizer, tmp_path, monkeypatch, architecture):
    def and_one_more(writer, write=gguf.GGUFWriter.write_header_to_file):
        writer.add_tensor("blk.0.mystery.weight", np.ones(4, np.float32))
        write(writer)

    with monkeypatch.context() as patch:
        patch.setattr(gguf.GGUFWriter, "write_header_to_file", and_one_more)
        hybrid_gguf.write_gguf(tmp_path / "a.gguf", architecture)
    with pytest.raises(UsageError, match=r"0\.mystery\.weight"):
        Decoder(tmp_path, tokenizer)


def test_a_gguf_file_ends_a_turn_where_its_template_does(tmp_path):
    tokens, marks = deepseek_tokens()
    template = "{% for m in messages %}{{ m.content }}" + marks[0] + "\n{% endfor %}"
    write_gguf(tmp_path / "a.gguf", "qwen2", tokens | {"chat_template": template})
    assert Decoder(tmp_path).vocabulary.eos_ids == {254, 256}


def test_a_qwen35_file_with_fused_experts_loads_and_fetches_nothing(
    tokenizer, tmp_path, monkeypatch
):
    def fused(model):
        return ((n + ".weight" * n.endswith("_proj"), w.data) for n, w in model.named_parameters())

    fetched = []
    monkeypatch.setattr("kernels.LayerRepository.load", lambda self: fetched.append(self))
    monkeypatch.setattr(hybrid_gguf, "named_weights", fused)
    model = hybrid_gguf.write_gguf(tmp_path / "a.gguf", "qwen35moe")
    assert any("gate_up_exps" in t.name for t in gguf.GGUFReader(tmp_path / "a.gguf").tensors)
    assert_same_traces(run(tmp_path, tokenizer)[0], run(model, tokenizer)[0])
    assert not fetched


def plain_gguf(path, architecture, model):
    writer, depth = gguf.GGUFWriter(path, architecture), model.config.num_hidden_layers
    kind = next(kind for kind, name in gguf.MODEL_ARCH_NAMES.items() if name == architecture)
    writer.add_block_count(depth), writer.add_token_list(["a", "b"]), writer.add_eos_token_id(0)
    names = gguf.get_tensor_name_map(kind, depth)
    for name, weight in model.state_dict().items():
        target = names.get_name(name, [".weight", ".bias"])
        if target and not (name == "lm_head.weight" and model.config.tie_word_embeddings):
            suffix = "" if target.endswith((".weight", ".bias")) else ".weight"
            writer.add_tensor(target + suffix, weight.numpy())
    writer.write_header_to_file(), writer.write_kv_data_to_file(), writer.write_tensors_to_file()
    writer.close()


@pytest.mark.parametrize(("architecture", "kind"), [("gemma4", "gemma4_text"), ("phi3", "phi3")])
def test_a_gguf_file_of_an_unchecked_type_needs_its_config(tokenizer, tmp_path, architecture, kind):
    model, file = small_model(kind), tmp_path / "a.gguf"
    plain_gguf(file, architecture, model)
    with pytest.raises(UsageError, match=f"type {architecture} .*model.config"):
        Decoder(file, tokenizer)
    model.config.save_pretrained(tmp_path / "original")
    assert_follows(run(file, tokenizer, config=str(tmp_path / "original"))[0], model, 1e-3)
    model.config.save_pretrained(tmp_path)
    assert_follows(run(file, tokenizer)[0], model, 1e-3)


def test_a_gpt_oss_file_is_refused_by_its_type(tokenizer, tmp_path):
    plain_gguf(tmp_path / "a.gguf", "gpt-oss", small_model("gpt_oss"))
    with pytest.raises(UsageError, match="cannot convert GGUF files of type gpt-oss"):
        Decoder(tmp_path, tokenizer)


@pytest.mark.parametrize("kind", ["mistral3", "llava", "qwen3_vl", "qwen2_5_vl", "gemma4_unified"])
def test_the_text_model_of_a_multimodal_folder_is_kept(tokenizer, tmp_path, kind):
    values = _shrunk(transformers.AutoConfig.for_model(kind).to_dict(), 2)
    if kind.startswith("qwen"):
        rope = {"rope_type": "default", "rope_theta": 1e4, "mrope_section": [4, 2, 2]}
        values["text_config"]["rope_parameters"] = rope
        values["vision_config"] |= {"depth": 1, "out_hidden_size": 64}
    if kind == "gemma4_unified":
        values["text_config"]["use_bidirectional_attention"] = "vision"
    torch.manual_seed(0)
    config = transformers.AutoConfig.for_model(kind, **values)
    model = transformers.AutoModelForImageTextToText.from_config(config).eval()
    model.save_pretrained(tmp_path)
    assert_follows(run(tmp_path, tokenizer)[0], model, 1e-3)


@pytest.mark.parametrize("layout", ["stacked", "one by one"])
def test_gemma_4_s_experts_in_compressed_tensors(tokenizer, tmp_path, layout):
    model = small_model("gemma4_text", enable_moe_block=True, num_experts=3, top_k_experts=2,
                        moe_intermediate_size=32)  # fmt: skip
    noise, stacks = torch.Generator().manual_seed(0), {}
    for name, weight in model.named_parameters():
        if ".experts." in name:
            codes = torch.randint(16, weight.shape, generator=noise)
            scales = torch.rand((*weight.shape[:2], weight.shape[2] // 32), generator=noise) / 20
            weight.data = (codes - 8) * scales.repeat_interleave(32, dim=2)
            stacks[name] = torch.stack([words(each.numpy(), 4) for each in codes]), scales

    def quantized(name, _):
        if name in stacks and layout == "stacked":
            return dict(zip((f"{name}_packed", f"{name}_scale"), stacks[name], strict=True))
        home, _, projection = name.rpartition(".")
        halves = ["gate_proj", "up_proj"] if projection == "gate_up_proj" else [projection]
        return {
            f"{home}.{expert}.{half}.weight_{part}": piece
            for part, stack in zip(("packed", "scale"), stacks.get(name, ()), strict=False)
            for expert, tensor in enumerate(stack)
            for half, piece in zip(halves, tensor.chunk(len(halves)), strict=True)
        }

    model.save_pretrained(tmp_path)
    weights = {"num_bits": 4, "strategy": "group", "group_size": 32, "symmetric": True}
    groups = {"config_groups": {"all": {"targets": ["Linear"], "weights": weights}}}
    config = {"quant_method": "compressed-tensors", "format": "pack-quantized"} | groups
    replace_tensors(tmp_path, quantized, config)
    traces, described = run(tmp_path, tokenizer)
    assert_follows(traces, model, 1e-3)
    assert stays_packed(described)


def test_fp8_experts_with_block_scales_run_on_their_weights(tokenizer, tmp_path, caplog):
    model = small_model("qwen3_moe")
    for name, weight in model.named_parameters():
        if ".experts." in name:
            weight.data = (weight.data * 512).to(torch.float8_e4m3fn).float() / 512

    def in_fp8(name, weight):
        if ".experts." in name:
            scales = torch.full([size // 32 for size in weight.shape], 1 / 512)
            return {name: (weight * 512).to(torch.float8_e4m3fn), f"{name}_scale_inv": scales}

    model.save_pretrained(tmp_path)
    config = {"quant_method": "fp8", "activation_scheme": "dynamic", "weight_block_size": [32, 32]}
    replace_tensors(tmp_path, in_fp8, config)
    traces, described = run(tmp_path, tokenizer)
    assert_follows(traces, model, 1e-3)
    assert "in the experts" in described["quantization"]["unrounded_activations"] in caplog.text


@pytest.mark.parametrize("kind", ["ernie4_5_moe", "glm4_moe"])
def test_a_router_that_transformers_keeps_in_float32_stays_so(tokenizer, tmp_path, kind):
    model = small_model(kind)
    biases = {k: v for k, v in model.state_dict().items() if "correction_bias" in k}
    for bias in biases.values():  # BF16 has steps of 0.25 here, which would decide the routing.
        bias.copy_(40 + torch.rand(bias.shape) / 10)
    model.save_pretrained(tmp_path)
    placed = Decoder(tmp_path, tokenizer, precision="bf16").engine.model.network.model.state_dict()
    assert biases and all(torch.equal(placed[name], bias) for name, bias in biases.items())


@pytest.mark.parametrize("kind", ["qwen3_moe", "qwen3_5_moe_text"])
def test_nf4_quantizes_the_experts_too(tokenizer, kind):
    from ecusum_fast.kernels.support.bnb import import_bitsandbytes

    model, functional = (
        small_model(kind, moe_intermediate_size=64),
        import_bitsandbytes().functional,
    )
    decoder = Decoder(model, tokenizer, precision="nf4")
    assert all(product.kind for product in decoder.engine.model.network.expert_products)
    actual, _ = run(model, tokenizer, precision="nf4")
    matrices = [m.weight.data for m in model.model.modules() if type(m) is torch.nn.Linear]
    matrices += [e for n, w in model.named_parameters() if ".experts." in n for e in w.data]
    for matrix in matrices:
        codes, state = functional.quantize_4bit(matrix, blocksize=64, quant_type="nf4")
        matrix.copy_(functional.dequantize_4bit(codes, state).view_as(matrix))
    assert_follows(actual, model, 1e-3)


def test_the_doctor_says_that_latent_attention_is_cached_expanded(tokenizer, tmp_path):
    small_model("deepseek_v3").save_pretrained(tmp_path)
    tokenizer.save_pretrained(tmp_path)
    facts, _ = check_model(DecoderSettings.parse({"model": {"path": str(tmp_path)}}))
    assert "the latent one would take 160 B" in facts["memory"]  # 2 layers of 32 + 8 in 16 bits


@pytest.mark.parametrize(
    ("stored", "major", "chosen"),
    [
        (torch.bfloat16, 9, torch.bfloat16),
        (torch.bfloat16, 7, torch.float16),
        (torch.float16, 9, torch.float16),
        (torch.float32, 9, torch.float32),
        (None, 9, torch.float16),
    ],
)
def test_auto_on_a_gpu_is_the_checkpoint_s_type(monkeypatch, stored, major, chosen):
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda device: (major, 0))
    assert hardware.choose_dtype("auto", torch.device("cuda"), "triton", "glm4", stored) == chosen


def test_a_missing_generation_config_is_named_with_a_preset(cli, tiny_folder, tmp_path):
    shutil.copytree(tiny_folder, "bare", ignore=shutil.ignore_patterns("generation_config.json"))
    said = cli("generate", "model.path=bare", "prompt=a", "sampling=checkpoint", status=2).err
    assert "generation_config.json" in said and "sampling=plain" in said


def test_nf4_on_another_quantization_is_refused(tokenizer, tmp_path):
    from tests.models.test_nvidia_formats import fp8_tensors, with_side_file

    model = tiny_model("llama")
    with_side_file(write(tmp_path, model, fp8_tensors(model), None), "FP8")
    with pytest.raises(UsageError, match="precision=nf4 cannot apply .* modelopt"):
        Decoder(tmp_path, tokenizer, precision="nf4")
