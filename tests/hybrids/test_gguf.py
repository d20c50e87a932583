"""Hybrids as llama.cpp's converter lays them out, and files in several parts."""

import shutil

import gguf
import numpy as np
import pytest
import torch

from ecusum_fast import Decoder, UsageError
from ecusum_fast.engine.models import hub
from ecusum_fast.settings import ModelSettings
from tests.helpers import assert_same_traces, tiny_model
from tests.hybrids.families import MIXED, build
from tests.models.test_quantized import run

Q8 = gguf.GGMLQuantizationType.Q8_0
COMMON = {"context_length": 256, "embedding_length": 64, "head_count": 4, "head_count_kv": 2}
COMMON |= {"layer_norm_rms_eps": 1e-6, "rope_freq_base": 1e4, "eos_token_id": 0, "name": "tiny"}


def tiled(values, axis, start, size):
    """Value heads from `start` on: from those of one key head side by side, to taking turns."""
    order = start + np.arange(4 * size).reshape(2, 2, size).swapaxes(0, 1).flatten()
    return values.take([*range(start), *order], axis=axis)


def converted(name, values):
    if name.endswith("norm.weight") and "linear_attn" not in name:
        return values + 1
    values = -np.exp(values) if name.endswith("A_log") else values
    layouts = {"in_proj_qkv": (0, 64, 16), "conv1d": (0, 64, 16), "in_proj_z": (0, 0, 16)}
    layouts |= dict.fromkeys(["in_proj_a", "in_proj_b", "A_log", "dt_bias"], (0, 0, 1))
    layout = (layouts | {"out_proj": (1, 0, 16)}).get(name.removesuffix(".weight").split(".")[-1])
    return tiled(values, *layout) if layout else values


def described(kind):
    """A model, and the sizes that its file states."""
    if kind == "qwen2":
        return tiny_model("qwen2"), {"feed_forward_length": 128}
    if kind == "lfm2":
        model = build(
            "lfm2",
            num_hidden_layers=2,
            conv_bias=False,
            block_auto_adjust_ff_dim=False,
            norm_eps=1e-6,
        )
        sizes = {"head_count_kv": [0, 2], "shortconv_l_cache": 3, "rope_freq_base": 1e6}
        return model, sizes | {"feed_forward_length": 96}
    sizes = {"feed_forward_length": 96, "key_length": 16, "rope_dimension_count": 4}
    sizes |= {"ssm_conv_kernel": 4, "ssm_state_size": 16, "ssm_group_count": 2}
    sizes |= {"ssm_time_step_rank": 4, "ssm_inner_size": 64, "full_attention_interval": 2}
    sizes |= {"rope_dimension_sections": [1, 1, 0, 0]}
    if kind == "qwen35moe":
        del sizes["feed_forward_length"]
        sizes |= {"expert_count": 4, "expert_used_count": 2, "expert_feed_forward_length": 32}
        sizes |= {"expert_shared_feed_forward_length": 32}
    family = "qwen3_5_moe_text" if kind == "qwen35moe" else "qwen3_5_text"
    return build(family, layer_types=MIXED[:2], num_hidden_layers=2), sizes


def named_weights(model):
    for name, weight in model.named_parameters():
        if name.endswith("experts.gate_up_proj"):
            halves = zip(("gate", "up"), weight.data.chunk(2, dim=1), strict=True)
            yield from ((name.replace("gate_up", half) + ".weight", w) for half, w in halves)
        else:
            yield name + ".weight" * name.endswith("_proj"), weight.data


def write_gguf(path, kind, **split):
    """Return the model that the file stands for."""
    (model, sizes), writer = described(kind), gguf.GGUFWriter(path, kind, **split)
    sizes |= {"block_count": 2, "token_list": list(map(str, range(model.config.vocab_size)))}
    for key, value in (COMMON | sizes).items():
        getattr(writer, f"add_{key}")(value)
    names = gguf.get_tensor_name_map(gguf.MODEL_ARCH[kind.upper()], 2)
    for name, weight in named_weights(model):
        target = names.get_name(name.replace("dt_bias", "dt_proj.bias"), [".weight", ".bias"])
        values = stored = weight.numpy().squeeze().copy()
        if kind.startswith("qwen35"):
            target = target.replace("ffn_norm", "post_attention_norm")
            stored = converted(name, values)
        if values.ndim > 1 and values.shape[-1] % 32 == 0:
            # Blocks are those of the stored order, which for `out_proj` is another.
            blocks = gguf.quantize(stored, Q8)
            places = np.arange(values.size).reshape(values.shape)
            places = converted(name, places) if kind.startswith("qwen35") else places
            values.flat[places.flatten()] = gguf.dequantize(blocks, Q8).flatten()
            weight.copy_(torch.tensor(values))
            writer.add_tensor(target, blocks, raw_dtype=Q8)
        else:
            writer.add_tensor(target, stored)
    writer.write_header_to_file(), writer.write_kv_data_to_file(), writer.write_tensors_to_file()
    writer.close()
    return model


@pytest.mark.parametrize(
    ("kind", "split"),
    [
        ("qwen35", {}),
        ("qwen35", {"split_max_tensors": 11, "small_first_shard": True}),
        ("qwen35moe", {}),
        ("lfm2", {"split_max_tensors": 7}),
        ("qwen2", {"split_max_tensors": 11}),
    ],
)
def test_a_file_whole_or_in_parts_gives_its_model_s_tokens(tokenizer, tmp_path, kind, split):
    expected, _ = run(write_gguf(tmp_path / "tiny.gguf", kind, **split), tokenizer)
    files = sorted(tmp_path.glob("*.gguf"))
    assert (len(files) > 2) == bool(split)
    for path, options in (tmp_path, {}), (files[-1], {}), (tmp_path, {"file": files[-1].name}):
        actual, facts = run(path, tokenizer, **options)
        assert_same_traces(actual, expected)
        assert facts["quantization"]["file"] == files[0].name
        # Only a mixture's router, which is no projection, is expanded.
        assert facts["quantization"].get("expanded_share", 0) < 0.01 * ("moe" in kind) + 1e-9
        assert not facts["quantization"]["expanded"]


def test_parts_that_are_missing_renamed_torn_or_of_another_model(tokenizer, tmp_path):
    write_gguf(tmp_path / "a.gguf", "qwen2", split_max_tensors=11)
    write_gguf(tmp_path / "b.gguf", "qwen35", split_max_tensors=11)
    first, second, third = sorted(tmp_path.glob("a-*"))

    def refused(path, message):
        with pytest.raises(UsageError, match=message):
            Decoder(path, tokenizer)

    refused(tmp_path, r"\['a-00001-of-00003.gguf', 'b-00001-of-00003.gguf'\]")
    refused(shutil.copy(first, tmp_path / "c.gguf"), "part 1 of 3. The parts must keep their names")
    shutil.copy(tmp_path / second.name.replace("a-", "b-"), second)
    refused(first, "not those of one model")
    shutil.copy(third, second)
    refused(first, "00002-of-00003.gguf says that it is part 3 of 3")
    second.write_bytes(third.read_bytes()[:2000])
    refused(first, "00002-of-00003.gguf is not a whole GGUF file")
    second.unlink()
    refused(third, "missing: .*a-00002-of-00003.gguf")


def test_every_part_is_fetched_from_a_repository(monkeypatch):
    asked = []
    fetch = lambda source, name, revision: asked.append(name) or f"/cache/{name}"  # noqa: E731
    monkeypatch.setattr("transformers.utils.cached_file", fetch)
    found = hub.find_gguf(ModelSettings(path="some/repository", file="Q4/m-00002-of-00002.gguf"))
    assert asked == ["Q4/m-00001-of-00002.gguf", "Q4/m-00002-of-00002.gguf"]
    assert str(found) == f"/cache/{asked[0]}"
