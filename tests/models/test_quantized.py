"""Each format against weights that another program packed or unpacks."""

import json
import shutil
import textwrap

import numpy as np
import pytest
import torch
import transformers
from safetensors.torch import load_file, save_file

from ecusum_fast import Decoder, UsageError
from ecusum_fast.engine.models.rounding import Rounding
from tests.helpers import assert_same_traces, random_prompts, run_python, tiny_model

PLAIN = {"temperature": 1, "min_p": 0, "max_new_tokens": 6, "ignore_eos": True}


def run(model, tokenizer, **options):
    decoder = Decoder(model, tokenizer, **{"precision": "fp32"} | options)
    return decoder.generate(random_prompts(20, 5), "vanilla", **PLAIN), decoder.describe()


def projections(model):
    return {n: m for n, m in model.named_modules() if n.endswith("proj")}


def write(folder, model, tensors, quantization):
    """`tensors` replace the weights of the modules that they name."""
    model.save_pretrained(folder)
    packed = {key.rpartition(".")[0] + ".weight" for key in tensors}
    state = {k: v for k, v in load_file(folder / "model.safetensors").items() if k not in packed}
    save_file(state | {k: v.contiguous() for k, v in tensors.items()}, folder / "model.safetensors")
    config = json.loads((folder / "config.json").read_text())
    (folder / "config.json").write_text(json.dumps(config | {"quantization_config": quantization}))
    return folder


@pytest.mark.slow
def test_another_quantizer_s_checkpoints_give_their_twins_results(shared, tiny_folder, tmp_path):
    pytest.importorskip("auto_round")
    cases = [
        ("awq", 4),
        *((name, bits) for name in ("gptq", "compressed") for bits in (2, 3, 4, 8)),
    ]
    script = f"""
        import runpy, sys
        from auto_round.utils.device import CpuInfo
        CpuInfo.bf16 = False  # Where it can, it rounds the twin's weights to BF16.
        for name, bits in {cases}:
            sys.argv[1:] = [{str(tiny_folder)!r}, name, f"{{name}}{{bits}}", "--bits", str(bits)]
            runpy.run_path({str(shared / "tools/make_quantized.py")!r}, run_name="__main__")
    """
    run_python("-c", textwrap.dedent(script), cwd=tmp_path)
    for name, bits in cases:
        actual, described = run(tmp_path / f"{name}{bits}/packed", None)
        assert_same_traces(actual, run(tmp_path / f"{name}{bits}/plain", None)[0], 1e-6)
        stored = described["quantization"]
        assert not stored["expanded"]
        assert (stored["format"][: len(name)], stored["bits"], stored["group_size"]) == (
            name,
            bits,
            64,
        )


def words(codes, bits):
    """Pack each row through one long Python integer."""
    numbers = [sum(int(code) << (bits * i) for i, code in enumerate(row)) for row in codes]
    data = b"".join(number.to_bytes(len(codes[0]) * bits // 8, "little") for number in numbers)
    return torch.frombuffer(bytearray(data), dtype=torch.int32).view(len(codes), -1)


def as_gptq(model, bits, less_one, ordered):
    """Give the model random codes, and return them packed."""
    noise, tensors = np.random.default_rng(bits), {}
    for name, module in projections(model).items():
        outputs, inputs = module.weight.shape
        codes = noise.integers(2**bits, size=(outputs, inputs))
        zeros = noise.integers(2**bits, size=(inputs // 32, outputs))
        scales = (noise.random(zeros.shape) / 2**bits / 4).astype(np.float16)
        groups = np.arange(inputs) // 32
        groups = noise.permutation(groups) if ordered else groups
        module.weight.data = torch.tensor((codes - zeros[groups].T) * scales[groups].T).float()
        tensors |= {
            f"{name}.qweight": words(codes, bits).T,
            f"{name}.qzeros": words((zeros - less_one) % 2**bits, bits),
            f"{name}.scales": torch.tensor(scales),
            f"{name}.g_idx": torch.tensor(groups, dtype=torch.int32),
            f"{name}.bias": torch.zeros(outputs),
        }
    return tensors


@pytest.mark.parametrize(
    ("bits", "layout", "ordered"),
    [(2, "gptq_v2", False), (3, "gptq", True), (4, "gptq", True), (8, "gptq_v2", True)],
)
def test_gptq_with_activation_order_and_either_zero_point(
    tokenizer, tmp_path, bits, layout, ordered
):
    model = tiny_model("llama")
    config = {"quant_method": "gptq", "bits": bits, "group_size": 32, "desc_act": ordered}
    tensors = as_gptq(model, bits, layout == "gptq", ordered)
    write(tmp_path, model, tensors, config | {"checkpoint_format": layout})
    actual, described = run(tmp_path, tokenizer)
    assert_same_traces(actual, run(model, tokenizer)[0], 1e-6)
    expected = {"format": "gptq", "bits": bits, "group_size": 32, "expanded": False}
    assert described["quantization"] == expected
    whole, described = run(tmp_path, tokenizer, expand=True)
    assert_same_traces(whole, actual, 1e-6)
    assert described["quantization"] == expected | {"expanded": True}


def test_an_old_gptq_folder_and_the_general_path(tokenizer, tmp_path):
    model = tiny_model("llama")
    write(tmp_path, model, as_gptq(model, 4, True, False), None)
    (tmp_path / "quantize_config.json").write_text('{"bits": 4, "group_size": 32}')
    (tmp_path / "model.safetensors").rename(tmp_path / "gptq_model-4bit-32g.safetensors")
    expected = run(model, tokenizer)[0]
    assert_same_traces(run(tmp_path, tokenizer, implementation="transformers")[0], expected)
    actual, described = run(tmp_path, tokenizer, precision="auto")
    assert described["precision"] == "fp16"
    assert_same_traces(actual, expected, 0.02)


def compress(model, folder, preset):
    """Quantize with compressed-tensors. The model is left simulating it, as that library does."""
    from compressed_tensors import quantization
    from compressed_tensors.compressors import ModelCompressor
    from compressed_tensors.quantization.utils import calculate_qparams

    scheme = quantization.preset_name_to_scheme(preset, ["Linear"])
    args = scheme.weights
    args.group_size, args.block_structure = (
        args.group_size and 32,
        args.block_structure and [32, 32],
    )
    if scheme.input_activations and scheme.input_activations.group_size:
        scheme.input_activations.group_size = 32
    config = quantization.QuantizationConfig(config_groups={"all": scheme}, ignore=["lm_head"])
    quantization.apply_quantization_config(model, config)
    for module in projections(model).values():
        rows, columns = module.weight_scale.shape if module.weight_scale.ndim == 2 else (1, 1)
        blocks = module.weight.unflatten(0, (rows, -1)).unflatten(2, (columns, -1))
        scales, zeros = calculate_qparams(blocks.amin((1, 3)), blocks.amax((1, 3)), args)
        module.weight_scale.data = scales.view_as(module.weight_scale)
        if hasattr(module, "weight_zero_point"):
            module.weight_zero_point.data = zeros.view_as(module.weight_zero_point)
        if hasattr(module, "input_scale"):
            module.input_scale.data.fill_(0.01)
    import copy

    packed, compressor = copy.deepcopy(model), ModelCompressor.from_pretrained_model(model)
    compressor.compress_model(packed)
    model.config.save_pretrained(folder)
    save_file(
        {k: v.contiguous() for k, v in packed.state_dict().items()}, folder / "model.safetensors"
    )
    compressor.update_config(folder)
    return folder


def assert_follows(traces, model, tolerance):
    """By the median, since one activation that rounds the other way moves a few tokens more."""
    errors = []
    for trace in traces:
        with torch.no_grad():
            logits = model(torch.tensor([trace.prompt_ids + trace.token_ids[:-1]])).logits[0, -6:]
            logits = logits[:, :257]  # The tokenizer has no more.
        errors += list(
            abs(logits.log_softmax(-1)[range(6), trace.token_ids].numpy() - trace.logprob)
        )
    assert np.median(errors) < tolerance and max(errors) < 0.2


@pytest.mark.parametrize(
    ("preset", "activations"),
    [
        ("W4A16_ASYM", None),
        ("W8A8", "int8, dynamic, by token"),
        ("FP8", "fp8, static"),
        ("FP8_DYNAMIC", "fp8, dynamic, by token"),
        ("FP8_BLOCK", "fp8, dynamic, in groups of 32"),
    ],
)
def test_compressed_tensors_against_its_own_simulation(tokenizer, tmp_path, preset, activations):
    model = tiny_model("llama")
    compress(model, tmp_path, preset)
    traces, described = run(tmp_path, tokenizer)
    assert_follows(traces, model, 1e-4)
    assert described["quantization"].get("activations") == activations
    assert not described["quantization"]["expanded"]
    if preset == "W8A8":
        assert_follows(run(tmp_path, tokenizer, implementation="transformers")[0], model, 1e-4)
    if preset.startswith("FP8"):  # The same tensors, as the `fp8` method names them.
        state, block = load_file(tmp_path / "model.safetensors"), preset == "FP8_BLOCK"
        state = {k + "_inv" * (block and k.endswith("weight_scale")): v for k, v in state.items()}
        config = {"quant_method": "fp8", "weight_block_size": [32, 32] if block else None}
        config["activation_scheme"] = "static" if preset == "FP8" else "dynamic"
        write(tmp_path / "fp8", tiny_model("llama"), state, config)
        traces, described = run(tmp_path / "fp8", tokenizer)
        assert_follows(traces, model, 1e-4)
        assert not described["quantization"]["expanded"]
        assert_follows(run(tmp_path / "fp8", tokenizer, expand=True)[0], model, 1e-4)


def test_compressed_tensors_in_activation_order(tokenizer, tmp_path):
    """Reordering the groups' scales, and saying so in g_idx, must change nothing."""
    expected = run(compress(tiny_model("llama"), tmp_path, "W4A16"), tokenizer)[0]
    state = load_file(tmp_path / "model.safetensors")
    for key in [key for key in state if key.endswith("weight_scale")]:
        state[key] = state[key].flip(1)
        groups = torch.arange(state[key].shape[1], dtype=torch.int32).flip(0).repeat_interleave(32)
        state[key.replace("scale", "g_idx")] = groups
    config = json.loads((tmp_path / "config.json").read_text())["quantization_config"]
    next(iter(config["config_groups"].values()))["weights"]["actorder"] = "group"
    write(tmp_path / "ordered", tiny_model("llama"), state, config)
    assert_same_traces(run(tmp_path / "ordered", tokenizer)[0], expected, 1e-6)


def test_asymmetric_activations_round_as_the_library_s_do():
    from compressed_tensors.quantization import QuantizationArgs, fake_quantize
    from compressed_tensors.quantization.utils import compute_dynamic_scales_and_zp

    x = torch.randn(1, 9, 64, generator=torch.Generator().manual_seed(0)) + 1
    x[0, 0] = 0
    args = QuantizationArgs(num_bits=8, symmetric=False, strategy="token", dynamic=True)
    expected = fake_quantize(x, *compute_dynamic_scales_and_zp(x, args, None), args)
    torch.testing.assert_close(Rounding(8, symmetric=False)(x), expected)


def scheme(**parts):
    group = {"targets": ["Linear"], "weights": {"num_bits": 8}} | parts
    return {
        "quant_method": "compressed-tensors",
        "format": "int-quantized",
        "config_groups": {"g": group},
    }


@pytest.mark.parametrize(
    ("config", "named"),
    [
        ({"quant_method": "hqq"}, "quantized with hqq"),
        ({"quant_method": "awq", "version": "gemv"}, "gemv"),
        ({"quant_method": "gptq", "checkpoint_format": "marlin"}, "marlin"),
        ({"quant_method": "auto-round", "act_bits": 8}, "act_bits"),
        (scheme() | {"kv_cache_scheme": {"num_bits": 8}}, "KV cache"),
        (scheme() | {"transform_config": {"config_groups": {"u": {}}}}, "transform_config"),
        (scheme(output_activations={"num_bits": 8}), "output_activations"),
        (
            scheme(input_activations={"dynamic": True, "strategy": "tensor"}),
            "dynamic scales by tensor",
        ),
        ({"quant_method": "fp8"}, "does not explain.*k_scale"),
    ],
)
def test_what_would_run_as_something_else_is_refused(tokenizer, tmp_path, config, named):
    write(tmp_path, tiny_model(), {"model.layers.0.self_attn.k_scale": torch.ones(1)}, config)
    with pytest.raises(UsageError, match=named):
        Decoder(tmp_path, tokenizer)


@pytest.mark.parametrize(
    ("kind", "skipped"), [("nf4", ["up_proj"]), ("nf4", ["k_proj"]), ("fp4", []), ("int8", [])]
)
def test_bitsandbytes_checkpoints_are_used_as_stored(tokenizer, tmp_path, kind, skipped):
    import bitsandbytes

    plain = tiny_model()
    plain.save_pretrained(tmp_path / "plain")
    options = {"load_in_4bit": True, "bnb_4bit_quant_type": kind, "bnb_4bit_use_double_quant": True}
    options = {"load_in_8bit": True} if kind == "int8" else options
    config = transformers.BitsAndBytesConfig(llm_int8_skip_modules=[*skipped, "lm_head"], **options)
    model = transformers.AutoModelForCausalLM.from_pretrained(
        tmp_path / "plain", quantization_config=config, device_map="cpu"
    )
    model.save_pretrained(tmp_path / "packed")
    for name, module in projections(model).items():
        weight, functional = module.weight, bitsandbytes.functional
        if kind == "int8":
            weight = functional.int8_vectorwise_dequant(weight.data, weight.SCB)
        elif name.rpartition(".")[2] not in skipped:
            weight = functional.dequantize_4bit(weight.data, weight.quant_state)
        plain.get_submodule(name).weight.data = weight.data.float()
    expected = run(plain, tokenizer)[0]
    for source, more in (tmp_path / "packed", {}), (model, {"implementation": "transformers"}):
        actual, described = run(source, tokenizer, **more)
        assert_same_traces(actual, expected)
        assert described["quantization"]["format"] == kind
    precision = "nf4" if kind == "nf4" else "fp32"
    actual, _ = run(tmp_path / "packed", tokenizer, precision=precision, backend="reference")
    assert_same_traces(actual, expected)


def test_a_gguf_file_keeps_its_rotary_scaling_and_its_ends_of_turn(tokenizer, tmp_path):
    import gguf

    rope = {"rope_type": "llama3", "factor": 8.0, "low_freq_factor": 1.0, "high_freq_factor": 4.0}
    rope |= {"original_max_position_embeddings": 16, "rope_theta": 1e4}
    model = tiny_model("llama", rope_parameters=rope)
    writer = gguf.GGUFWriter(tmp_path / "tiny.gguf", "llama")
    sizes = {"block_count": 2, "context_length": 512, "embedding_length": 64, "head_count": 4}
    sizes |= {"feed_forward_length": 128, "head_count_kv": 2, "vocab_size": 257, "name": "tiny"}
    for key, value in (
        sizes | {"layer_norm_rms_eps": 1e-6, "eos_token_id": 256, "eot_token_id": 9}
    ).items():
        getattr(writer, f"add_{key}")(value)
    names, kind = gguf.get_tensor_name_map(gguf.MODEL_ARCH.LLAMA, 2), gguf.GGMLQuantizationType.Q8_0
    for name, weight in model.named_parameters():
        values, target = weight.detach().numpy(), names.get_name(name, try_suffixes=[".weight"])
        if weight.ndim == 1:
            writer.add_tensor(target, values)
            continue
        blocks = gguf.quantize(values, kind)
        weight.data = torch.tensor(gguf.dequantize(blocks, kind))
        if "q_proj" in name or "k_proj" in name:  # llama.cpp interleaves the halves of a head.
            blocks = blocks.reshape(-1, 2, 8, blocks.shape[1]).swapaxes(1, 2).reshape(blocks.shape)
        writer.add_tensor(target, blocks, raw_dtype=kind)
    unscaled = tiny_model("llama").model.rotary_emb.inv_freq
    writer.add_tensor("rope_freqs.weight", (unscaled / model.model.rotary_emb.inv_freq).numpy())
    writer.write_header_to_file(), writer.write_kv_data_to_file(), writer.write_tensors_to_file()
    writer.close()

    actual, described = run(tmp_path, tokenizer)
    assert_same_traces(actual, run(model, tokenizer)[0])
    assert [described["quantization"][key] for key in ("format", "bits", "group_size")] == [
        "gguf",
        8,
        32,
    ]
    shutil.copy(tmp_path / "tiny.gguf", tmp_path / "other.gguf")
    assert Decoder(tmp_path, tokenizer, file="other.gguf").vocabulary.eos_ids == {9, 256}
    with pytest.raises(UsageError, match="model.file.*other.gguf"):
        Decoder(tmp_path, tokenizer)
    (tmp_path / "torn.gguf").write_bytes((tmp_path / "tiny.gguf").read_bytes()[:9000])
    with pytest.raises(UsageError, match="not a whole GGUF file"):
        Decoder(tmp_path / "torn.gguf", tokenizer)


@pytest.mark.slow
def test_a_real_gguf_file_gives_the_tokens_of_its_dequantized_folder(made_model):
    folder, options = made_model("smollm2"), {"temperature": 0, "max_new_tokens": 30}
    runs = [
        Decoder(path, precision="fp32", kv_tokens=256).generate("What is 12 * 12?", **options)
        for path in (f"{folder}.gguf", folder)
    ]
    assert_same_traces(*runs)
