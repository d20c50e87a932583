"""Checkpoints whose weights stay packed, against plain models of the same values."""

import copy
import logging

import gguf
import numpy as np
import pytest
import torch
from safetensors.torch import load_file, save_file

from ecusum_fast import Decoder, UsageError
from ecusum_fast.cli.doctor.quick import check_model
from ecusum_fast.engine.checks.packed_cases import random_weight
from ecusum_fast.engine.models import hardware, original
from ecusum_fast.engine.models.quantized.deferred import Deferred, Stored
from ecusum_fast.kernels.linear.packed import PackedKind
from ecusum_fast.settings import DecoderSettings
from tests.helpers import assert_same_traces, random_prompts, tiny_model
from tests.hybrids.test_gguf import named_weights
from tests.kernels.codings import CODINGS, random_blocks
from tests.models.test_quantized import PLAIN, as_gptq, run, words, write

WIDE = {"hidden_size": 256, "intermediate_size": 256, "head_dim": 64, "num_hidden_layers": 1}
FAMILIES = {
    "llama": ("llama", {}),
    "qwen2": ("qwen2", {"tie_word_embeddings": True}),
    "qwen3moe": ("qwen3_moe", {"num_experts": 3, "num_experts_per_tok": 2, "norm_topk_prob": True}),
}
# As in Q4_K_M, the projections of one input are not all of one type.
TYPES = {"token_embd": "Q6_K", "output": "Q8_0", "attn_v": "Q6_K", "ffn_down": "Q5_K"}
TYPES |= {"attn_output": "Q4_0", "ffn_down_exps": "Q6_K"}


def write_gguf(path, architecture, tokens=None, **types):
    """Return the model that the file stands for. A type is a name, or makes its own blocks."""
    kind, changes = FAMILIES[architecture]
    sizes = WIDE | changes | ({"moe_intermediate_size": 256} if "moe" in kind else {})
    model, writer = tiny_model(kind, **sizes), gguf.GGUFWriter(path, architecture)
    stated = {"block_count": 1, "context_length": 512, "embedding_length": 256, "head_count": 4}
    stated |= {"feed_forward_length": 256, "head_count_kv": 2, "key_length": 64, "name": "tiny"}
    stated |= {"layer_norm_rms_eps": 1e-6, "rope_freq_base": 1e4, "eos_token_id": 256}
    if "moe" in kind:
        stated |= {"expert_count": 3, "expert_used_count": 2, "expert_feed_forward_length": 256}
    for key, value in (stated | (tokens or {"token_list": list(map(str, range(257)))})).items():
        getattr(writer, f"add_{key}")(value)
    names = gguf.get_tensor_name_map(gguf.MODEL_ARCH[architecture.upper()], 1)
    for number, (name, weight) in enumerate(named_weights(model)):
        target = names.get_name(name, [".weight", ".bias"])
        if weight.ndim == 1 or "gate_inp" in target:
            writer.add_tensor(target, weight.numpy())
            continue
        if callable(how := (TYPES | types).get(target.split(".")[-2], "Q4_K")):
            blocks, stored = how(writer, target, weight)
        else:
            stored = gguf.GGMLQuantizationType[how]
            if how in CODINGS:
                blocks = random_blocks(how, *weight.shape, seed=number)
            else:
                blocks = gguf.quantize(weight.numpy(), stored)
            weight.copy_(torch.tensor(gguf.dequantize(blocks, stored)))
        if kind == "llama" and ("q_proj" in name or "k_proj" in name):
            blocks = blocks.reshape(-1, 2, 32, blocks.shape[1]).swapaxes(1, 2).reshape(blocks.shape)
        writer.add_tensor(target, blocks, raw_dtype=stored)
    writer.write_header_to_file(), writer.write_kv_data_to_file(), writer.write_tensors_to_file()
    writer.close()
    return model


@pytest.fixture(scope="module")
def qwen_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("gguf") / "tiny.gguf"
    return path, write_gguf(path, "qwen2")


def stays_packed(described):
    stored = described["quantization"]
    return not stored["expanded"] and "expanded_share" not in stored


@pytest.mark.parametrize(
    ("architecture", "implementation"),
    [("llama", "native"), ("qwen2", "native"), ("qwen2", "transformers"), ("qwen3moe", "auto")],
)
def test_a_gguf_file_of_mixed_types_stays_packed_whole(
    tokenizer, tmp_path, architecture, implementation
):
    expected, _ = run(write_gguf(tmp_path / "a.gguf", architecture), tokenizer)
    actual, described = run(tmp_path, tokenizer, implementation=implementation)
    assert_same_traces(actual, expected)
    assert stays_packed(described)
    actual, described = run(tmp_path, tokenizer, implementation=implementation, expand=True)
    assert_same_traces(actual, expected)
    assert described["quantization"]["expanded"] is True


def test_in_16_bits_it_is_as_near_to_float32_as_the_expanded_model(tokenizer, qwen_file):
    def error(**options):
        decoder = Decoder(qwen_file[0], tokenizer, **options)
        traces = decoder.generate(random_prompts(*range(5, 25)), "vanilla", **PLAIN)
        errors = []
        for trace in traces:
            logits = qwen_file[1](torch.tensor([trace.prompt_ids + trace.token_ids[:-1]])).logits
            exact = logits[0, -6:].log_softmax(-1)[range(6), trace.token_ids].detach().numpy()
            errors += list(abs(exact - trace.logprob))
        return np.mean(errors)

    assert error() < min(0.002, 1.2 * error(expand=True))


def test_a_rare_type_is_expanded_and_says_so(tokenizer, tmp_path, caplog):
    model = write_gguf(tmp_path / "a.gguf", "llama", ffn_up="TQ2_0", attn_k="F16")
    actual, described = run(tmp_path, tokenizer)
    assert_same_traces(actual, run(model, tokenizer)[0])
    share = 256 * 256 / (5 * 256 * 256 + 128 * 256 + 2 * 257 * 256)
    assert described["quantization"]["expanded_share"] == pytest.approx(share, abs=1e-3)
    assert f"{100 * share:.3g}% of the gguf weights were expanded" in caplog.text


def test_the_memory_check_counts_packed_weights_as_they_are(tokenizer, qwen_file, monkeypatch):
    size = qwen_file[0].stat().st_size
    monkeypatch.setattr(hardware, "free_memory", lambda _: 1.1 * size)
    assert Decoder(qwen_file[0], tokenizer).engine.model.weight_bytes > 0.9 * size
    with pytest.raises(UsageError, match="too little memory.*model.expand=auto"):
        Decoder(qwen_file[0], tokenizer, expand=True)


def deepseek_tokens():
    from tokenizers.pre_tokenizers import ByteLevel

    letters = [c for c in sorted(ByteLevel.alphabet()) if c not in "ÿþý"]
    marks = ["<\uff5cUser\uff5c>", "<\uff5cbegin\u2581\uff5c>", "<\uff5cend\u2581\uff5c>"]
    tokens = {"token_list": [*letters, "ab", *marks], "token_types": [1] * 254 + [3] * 3}
    tokens |= {"tokenizer_model": "gpt2", "token_merges": ["a b"], "bos_token_id": 255}
    return tokens | {"add_bos_token": True, "chat_template": "{{ messages[0].content }}"}, marks


def test_deepseek_s_markers_keep_their_ids_and_doctor_needs_no_room_to_expand(
    tmp_path, monkeypatch
):
    tokens, marks = deepseek_tokens()
    write_gguf(tmp_path / "a.gguf", "qwen2", tokens)
    tokenizer = Decoder(tmp_path).tokenizer
    assert tokenizer.encode("ab".join(marks), add_special_tokens=False) == [254, 253, 255, 253, 256]
    assert (len(tokenizer), tokenizer.eos_token_id, tokenizer.decode([254])) == (257, 256, marks[0])
    monkeypatch.setattr(original, "free_memory", lambda _: 0)
    settings = DecoderSettings.parse({"model": {"path": str(tmp_path)}, "precision": "fp32"})
    assert check_model(settings)[1].problem is None


def as_awq(model):
    """Give the model random codes, and return them packed. Experts are stored one by one."""
    noise, tensors = np.random.default_rng(0), {}
    weights = {n.removesuffix(".weight"): w for n, w in named_weights(model) if "_proj" in n}
    for name in [name for name in weights if "experts" in name]:
        head, _, tail = name.rpartition(".")
        weights |= {f"{head}.{e}.{tail}": one for e, one in enumerate(weights.pop(name))}
    for name, weight in weights.items():
        codes = noise.integers(16, size=weight.shape[::-1])
        zeros = noise.integers(16, size=(len(codes) // 32, len(weight)))
        scales = (noise.random(zeros.shape) / 64).astype(np.float16)
        weight.copy_(torch.tensor((codes - zeros.repeat(32, 0)) * scales.repeat(32, 0)).T)
        order = np.arange(len(weight)).reshape(-1, 8)[:, [0, 2, 4, 6, 1, 3, 5, 7]].flatten()
        packed = words(codes[:, order], 4), words(zeros[:, order], 4), torch.tensor(scales)
        parts = zip(("qweight", "qzeros", "scales"), packed, strict=True)
        tensors |= {f"{name}.{key}": part for key, part in parts}
    return tensors


@pytest.mark.parametrize("kind", ["qwen3_moe", "gemma2", "phi3"])
def test_awq_stays_packed_in_experts_and_on_the_general_path(tokenizer, tmp_path, kind):
    sizes = {"num_experts": 3, "num_experts_per_tok": 2, "moe_intermediate_size": 32}
    model = tiny_model(kind, head_dim=16, pad_token_id=0, **sizes if "moe" in kind else {})
    write(tmp_path, model, as_awq(model), {"quant_method": "awq", "group_size": 32})
    actual, described = run(tmp_path, tokenizer)
    assert_same_traces(actual, run(model, tokenizer)[0])
    assert stays_packed(described)


@pytest.mark.parametrize(
    ("part", "change", "message"),
    [
        ("g_idx", lambda groups: groups + 1, "g_idx names groups outside its 2 scales"),
        ("qweight", lambda codes: codes[:, :-8], "codes of shape"),
        ("qzeros", lambda zeros: zeros[:1], "codes of shape"),
    ],
)
def test_parts_that_do_not_fit_each_other_are_refused(tokenizer, tmp_path, part, change, message):
    model = tiny_model("llama")
    write(tmp_path, model, as_gptq(model, 4, True, False), {"quant_method": "gptq"})
    state, key = load_file(tmp_path / "model.safetensors"), f"model.layers.1.mlp.up_proj.{part}"
    save_file(state | {key: change(state[key]).contiguous()}, tmp_path / "model.safetensors")
    with pytest.raises(UsageError, match=message):
        Decoder(tmp_path, tokenizer)


def test_groups_too_small_for_a_block_are_expanded(tokenizer, tmp_path, caplog):
    model = tiny_model("llama")
    tensors = as_gptq(model, 4, True, False)
    for key in [key for key in tensors if "down_proj" in key and key.endswith("g_idx")]:
        tensors[key] = (torch.arange(128, dtype=torch.int32) // 40).flip(0)
    write(tmp_path, model, tensors, {"quant_method": "gptq", "group_size": 32})
    with caplog.at_level(logging.WARNING):
        actual, described = run(tmp_path, tokenizer)
    assert_same_traces(actual, run(tmp_path, tokenizer, expand=True)[0])
    assert described["quantization"]["expanded_share"] == 0.222 and "22.2%" in caplog.text


@pytest.mark.parametrize(
    ("change", "deferred"),
    [
        (lambda a, b: a[...].detach().clone().double().float(), True),
        (lambda a, b: torch.cat([b[:3], a[torch.tensor([5, 0, 0])], b[3:]]), True),
        (lambda a, b: torch.cat([torch.stack([a, b]), torch.stack([b, a])], dim=1)[1], True),
        (lambda a, b: a[:, torch.arange(64).roll(3)][2:], True),
        (lambda a, b: a[:, torch.zeros(64, dtype=torch.long)], False),
        (lambda a, b: torch.cat([a, b], dim=1), False),
        (lambda a, b: torch.stack([a, b], dim=-1), False),
        (lambda a, b: torch.cat([a, torch.ones(1, 64)]), False),
        (lambda a, b: a[:, :32], False),
        (lambda a, b: a.T + 1, False),
    ],
)
def test_a_deferred_tensor_acts_as_its_weights_would(change, deferred):
    kind, expansions = PackedKind(*CODINGS["Q5_1"], 64), []
    both = random_weight(kind, 12, torch.float32)
    pair = both[:6], both[6:]
    stored = [
        Stored(lambda w=w: w, (6, 64), kind, 0, b"", lambda: expansions.append(1)) for w in pair
    ]
    result = change(*map(Deferred.whole, stored))
    assert isinstance(result, Deferred) == deferred == (not expansions)
    values = result.expanded() if deferred else result
    assert torch.equal(values, change(*(weight.expand() for weight in pair)))


def test_a_deferred_tensor_refuses_to_lose_a_change():
    kind = PackedKind(*CODINGS["Q4_0"], 32)
    tensor = Deferred.whole(Stored(lambda: random_weight(kind, 2, torch.half), (2, 32), kind, 0))
    with pytest.raises(RuntimeError, match="model.expand=true"):
        tensor += 1


@pytest.fixture
def interpreted(tokenizer, qwen_file):
    pytest.importorskip("triton")
    sizes = {"max_batch": 1, "kv_tokens": 32, "prefill_tokens": 4, "draft_tokens": 0}
    return Decoder(qwen_file[0], tokenizer, backend="triton", precision="fp32", **sizes)


def test_the_triton_form_runs_a_packed_model_from_its_graphs(interpreted, tokenizer, qwen_file):
    from tests.engine.test_graphs import tape_capture

    interpreted.engine.settings = interpreted.engine.settings.changed(self_check=False)
    interpreted.engine.use_graphs(tape_capture)
    described = interpreted.describe()
    assert described["cuda_graphs"] and set(described["products"]) == {"packed up to 64 rows"}
    plain = Decoder(copy.deepcopy(qwen_file[1]), tokenizer)
    settings = PLAIN | {"max_new_tokens": 2}
    assert_same_traces(*(d.generate([[1, 2, 3]], **settings) for d in (interpreted, plain)))


def test_a_wrong_packed_kernel_is_caught_and_the_run_goes_on(interpreted, monkeypatch, qwen_file):
    from ecusum_fast.engine.checks import self_check
    from ecusum_fast.kernels.linear.triton import PackedLinear

    right = PackedLinear._packed
    monkeypatch.setattr(PackedLinear, "_packed", lambda self, x: right(self, x) * 1.02)
    monkeypatch.setattr(self_check, "cases_for", lambda s: ["linear"] * bool(s.packed))
    interpreted.engine.verify_kernels()
    described = interpreted.describe()
    assert list(described["fallbacks"]) == ["linear"]
    assert set(described["products"]) == {"expanded at each step"}
    (trace,) = interpreted.generate([[1, 2, 3]], **PLAIN | {"max_new_tokens": 1})
    expected = qwen_file[1](torch.tensor([[1, 2, 3]])).logits[0, -1].log_softmax(-1)
    assert trace.logprob[0] == pytest.approx(expected[trace.token_ids[0]].item(), abs=1e-4)


@pytest.mark.gpu
@pytest.mark.parametrize("product", ["auto", "own", "library"])
def test_a_packed_model_on_a_device(tokenizer, qwen_file, product):
    sizes = {"device": "cuda", "kv_tokens": 1024, "product": product}
    actual, described = run(qwen_file[0], tokenizer, **sizes)
    assert described["cuda_graphs"] and not described["fallbacks"] and stays_packed(described)
    assert_same_traces(actual, run(qwen_file[1], tokenizer, device="cpu")[0], 1e-3)


def test_the_float32_reference_widens_a_large_head_in_slabs(monkeypatch):
    from ecusum_fast.engine.models.general import reference

    head, x, sizes, widen = (
        torch.nn.Linear(8, 11).half(),
        torch.randn(2, 3, 8),
        [],
        torch.Tensor.float,
    )
    expected = x @ head.weight.float().T + head.bias.float()
    monkeypatch.setattr(reference, "_SLAB", 32)
    monkeypatch.setattr(torch.Tensor, "float", lambda t: sizes.append(t.numel()) or widen(t))
    with reference.InFloat32(), reference.InFloat32():  # as in the trial at load
        actual = head(x)
    torch.testing.assert_close(actual, expected)
    assert max(sizes) == 32
