"""FP8 and NVFP4 checkpoints, written here from the formats' descriptions."""

import json

import gguf
import numpy as np
import pytest
import torch

from ecusum_fast import UsageError
from tests.helpers import assert_same_traces, tiny_model
from tests.models.test_packed import stays_packed, write_gguf
from tests.models.test_quantized import projections, run, write

NVFP4_ARGUMENTS = {"num_bits": 4, "type": "float", "strategy": "tensor_group", "group_size": 16}


def e2m1(codes):
    """A sign, two bits of exponent with a bias of 1, and one digit."""
    exponent, digit = (codes >> 1) & 3, (codes & 1) / 2
    size = np.where(exponent == 0, digit, (1 + digit) * 2.0 ** (exponent.astype(int) - 1))
    return np.where(codes & 8, -size, size)


def e4m3(bits):
    exponent, digits = (bits >> 3).astype(int), (bits & 7) / 8
    return np.where(exponent == 0, digits * 2.0**-6, (1 + digits) * 2.0 ** (exponent - 7))


def random_nvfp4(weight, noise):
    """Give the weight random values. Return its codes, its scales' bits and the tensor's scale."""
    codes = noise.integers(16, size=weight.shape, dtype=np.uint8)
    bits = noise.integers(127, size=(*weight.shape[:-1], weight.shape[-1] // 16), dtype=np.uint8)
    scale = np.float32(noise.uniform(2e-4, 6e-4))
    weight.data.copy_(torch.tensor(e2m1(codes) * e4m3(bits).repeat(16, axis=-1) * scale))
    return codes, bits, scale


def nvfp4_tensors(model, codes_name, scale_name, divides):
    noise, tensors = np.random.default_rng(0), {}
    for name, module in projections(model).items():
        codes, bits, scale = random_nvfp4(module.weight, noise)
        tensors[f"{name}.{codes_name}"] = torch.tensor(codes[:, ::2] | codes[:, 1::2] << 4)
        tensors[f"{name}.weight_scale"] = torch.tensor(bits).view(torch.float8_e4m3fn)
        tensors[f"{name}.{scale_name}"] = torch.tensor([1 / scale] if divides else scale)
        tensors[f"{name}.{'input_global_scale' if divides else 'input_scale'}"] = torch.ones(1)
    return tensors


def with_side_file(folder, algorithm):
    declared = {"quantization": {"quant_algo": algorithm, "kv_cache_quant_algo": "FP8"}}
    (folder / "hf_quant_config.json").write_text(json.dumps(declared))
    return folder


def fp8_tensors(model):
    tensors = {}
    for name, module in projections(model).items():
        scale = module.weight.detach().abs().max() / 448
        codes = (module.weight.data / scale).to(torch.float8_e4m3fn)
        module.weight.data = codes.float() * scale
        tensors |= {f"{name}.weight": codes, f"{name}.weight_scale": scale}
        tensors[f"{name}.input_scale"] = torch.tensor(0.01)
        if name.endswith(("k_proj", "v_proj")):
            tensors[f"{name}.{name[-6]}_scale"] = torch.tensor(1.0)
    return tensors


def test_fp8_that_only_a_side_file_declares(tokenizer, tmp_path, caplog):
    model = tiny_model("llama")
    write(tmp_path, model, fp8_tensors(model), None)
    with pytest.raises(UsageError, match=r"layers\.0\.mlp\.down_proj\.input_scale and \d+ more"):
        run(tmp_path, tokenizer)
    actual, described = run(with_side_file(tmp_path, "FP8"), tokenizer)
    assert_same_traces(actual, run(model, tokenizer)[0])
    assert stays_packed(described) and "weights alone" in caplog.text
    assert described["quantization"]["unrounded_activations"] == "fp8"
    with pytest.raises(UsageError, match="W4A8_AWQ"):
        run(with_side_file(tmp_path, "W4A8_AWQ"), tokenizer)


@pytest.mark.parametrize("layout", ["side file", "config", "compressed-tensors"])
def test_nvfp4_gives_the_logits_of_its_exact_weights(tokenizer, tmp_path, layout):
    model = tiny_model("llama", intermediate_size=96)
    if layout == "compressed-tensors":
        inputs = NVFP4_ARGUMENTS | {"dynamic": "local"}
        group = {"targets": ["Linear"], "weights": NVFP4_ARGUMENTS, "input_activations": inputs}
        config = {"quant_method": layout, "format": "nvfp4-pack-quantized"}
        tensors = nvfp4_tensors(model, "weight_packed", "weight_global_scale", divides=True)
        write(tmp_path, model, tensors, config | {"config_groups": {"all": group}})
    else:
        config = {"quant_method": "modelopt", "quant_algo": "NVFP4", "kv_cache_scheme": {"n": 8}}
        tensors = nvfp4_tensors(model, "weight", "weight_scale_2", divides=False)
        write(tmp_path, model, tensors, config if layout == "config" else None)
        with_side_file(tmp_path, "NVFP4")
    expected, _ = run(model, tokenizer)
    for options in {}, {"backend": "reference"}, {"expand": True}:
        actual, described = run(tmp_path, tokenizer, **options)
        assert_same_traces(actual, expected)
        assert stays_packed(described) != ("expand" in options)
        assert described["quantization"]["bits"] == 4


@pytest.mark.parametrize("architecture", ["llama", "qwen3moe"])
def test_a_gguf_file_s_nvfp4_weights_are_multiplied_by_their_scales(
    tokenizer, tmp_path, architecture
):
    noise = np.random.default_rng(0)

    def as_nvfp4(writer, name, weight):
        """64 weights are 4 scales and 32 bytes. Each 8 bytes have 16 codes, the first 8 low."""
        codes, bits, scale = random_nvfp4(weight, noise)
        runs = codes.reshape(-1, 4, 2, 8)
        pairs = (runs[:, :, 0] | runs[:, :, 1] << 4).reshape(-1, 32)
        scales = scale * (1 + np.arange(len(weight) if weight.ndim > 2 else 1, dtype=np.float32))
        weight.mul_(torch.tensor(scales / scale).view(-1, *[1] * (weight.ndim - 1)))
        writer.add_tensor(name.replace(".weight", ".scale"), scales)
        writer.add_tensor(name.replace(".weight", ".input_scale"), np.ones(1, np.float32))
        blocks = np.hstack([bits.reshape(-1, 4), pairs]).reshape(*weight.shape[:-1], -1)
        return blocks, gguf.GGMLQuantizationType.NVFP4

    layers = "attn_q", "attn_k", "ffn_down", "ffn_gate_exps", "ffn_up_exps"
    model = write_gguf(tmp_path / "a.gguf", architecture, **dict.fromkeys(layers, as_nvfp4))
    for options in {}, {"expand": True}:
        actual, described = run(tmp_path, tokenizer, **options)
        assert_same_traces(actual, run(model, tokenizer)[0], 1e-3)
        assert stays_packed(described) != bool(options)
