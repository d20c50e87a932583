"""Models that run on transformers' own modules. `every_type.py` tries all the other types."""

import json

import numpy as np
import pytest
import torch
import transformers

from ecusum_fast import Decoder, UsageError
from ecusum_fast.engine.models.general import attention
from ecusum_fast.engine.models.network import Attention
from ecusum_fast.engine.models.positions import max_positions
from tests.helpers import assert_same_traces, greedy, random_prompts, tiny_model
from tests.models.every_type import largest_error, outcome, small_model

QUICK = "gemma3_text", "mistral", "phi", "qwen3_moe", "deepseek_v3"
FURTHER = "gemma2", "gemma3", "gemma4_text", "phi3", "olmo2", "opt", "gpt_neox", "granite", "gpt2"


@pytest.mark.parametrize(
    "kind", [*QUICK, *(pytest.param(k, marks=pytest.mark.slow) for k in FURTHER)]
)
def test_it_matches_transformers(kind):
    assert outcome(kind)[0] == "matches"


@pytest.mark.parametrize(
    ("kind", "named"),
    [
        ("mamba", "linear_attention"),
        ("rwkv", "recurrent"),
        ("llama4_text", "chunked_attention"),
        ("bloom", "attention code of its own"),
        ("bart", "from transformers' own"),
    ],
)
def test_what_cannot_be_right_is_refused_by_name(kind, named):
    verdict, reason = outcome(kind)
    assert verdict == "refused" and named in reason


def test_an_argument_or_a_mask_that_would_be_passed_over_is_refused(tokenizer):
    model = tiny_model("gemma2", head_dim=16)
    model.model.layers[1].self_attn.register_forward_pre_hook(
        lambda _, args, kwargs: (args, kwargs | {"gate": torch.ones(1)}), with_kwargs=True
    )
    with pytest.raises(UsageError, match=r"attention argument of its own \(gate\)"):
        Decoder(model, tokenizer)
    with pytest.raises(UsageError, match="bidirectional"):
        Decoder(small_model("gemma3_text", use_bidirectional_attention=True), tokenizer)
    chunks = attention.Mask(lambda _b, _h, q, k: (k <= q) & (k // 8192 == q // 8192), 8192, False)
    with pytest.raises(UsageError, match="chunked attention"):
        chunks.window()


def test_the_check_at_load_catches_a_wrong_attention(tokenizer, monkeypatch):
    model = small_model("gemma2", attn_logit_softcapping=0.2)
    assert largest_error(model) < 2e-4
    monkeypatch.setattr(attention, "Attention", lambda softcap, **how: Attention(**how))
    with pytest.raises(UsageError, match="from transformers' own"):
        Decoder(model, tokenizer, precision="bf16")


@pytest.mark.parametrize("precision", ["fp32", "bf16", "fp16", "nf4"])
@pytest.mark.parametrize("kind", ["qwen3", "gpt2"])
def test_both_paths_agree_and_the_caller_s_model_is_untouched(tokenizer, kind, precision):
    model, prompts = tiny_model(kind, tie_word_embeddings=True), random_prompts(20, 3)
    before = repr(model), greedy(model, prompts[0], 5)
    decoders = [
        Decoder(model, tokenizer, precision=precision, implementation=name, backend="cpu")
        for name in ("native", "transformers")
    ]
    assert [d.describe()["implementation"] for d in decoders] == ["native", "transformers"]
    assert decoders[0].describe()["quantization"] == decoders[1].describe()["quantization"]
    assert_same_traces(*(d.generate(prompts, max_new_tokens=6) for d in decoders), tolerance=0.02)
    assert (repr(model), greedy(model, prompts[0], 5)) == before
    assert model.config._attn_implementation == "eager"


@pytest.mark.parametrize("kind", ["gemma3", "mixtral"])
def test_a_folder_in_16_bits(tokenizer, tmp_path, kind):
    # Every expert takes part, since BF16 products may settle a near tie the other way.
    routing = {"num_local_experts": 3, "num_experts_per_tok": 3} if kind == "mixtral" else {}
    model = small_model(kind, **routing).bfloat16()
    model.save_pretrained(tmp_path)
    exact = transformers.AutoModelForCausalLM.from_pretrained(tmp_path, dtype=torch.float32)
    options = {"temperature": 1, "min_p": 0, "max_new_tokens": 1, "n": 8}
    (prompt,) = random_prompts(30)
    expected = exact(torch.tensor([prompt])).logits[0, -1, :257].log_softmax(-1).tolist()
    for precision, tolerance in ("fp32", 1e-4), ("bf16", 0.05):
        decoder = Decoder(tmp_path, tokenizer, precision=precision)
        for trace in decoder.generate([prompt], **options):
            assert trace.logprob[0] == pytest.approx(expected[trace.token_ids[0]], abs=tolerance)
    network = decoder.engine.model.network
    assert network.capturable
    assert not any("vision" in name for name, _ in network.model.named_parameters())


def test_long_rope_never_depends_on_the_batch(tokenizer, caplog):
    factors = {"short_factor": [1.0] * 8, "long_factor": [3.0] * 8, "rope_theta": 1e4}
    rope = {"rope_type": "longrope", "original_max_position_embeddings": 32, **factors}
    model = small_model("phi3", rope_parameters=rope, original_max_position_embeddings=32)
    short, long = random_prompts(20, 40)
    options = {"temperature": 0, "ignore_eos": True, "max_new_tokens": 30}
    (trace,) = Decoder(model, tokenizer).generate([short], "vanilla", **options)
    assert "model.long_rope=true" in caplog.text and len(trace.token_ids) == 12
    traces = Decoder(model, tokenizer, long_rope=True).generate([short, long], "vanilla", **options)
    for each in trace, traces[1]:
        logits = model(torch.tensor([each.prompt_ids + each.token_ids[:-1]])).logits
        assert logits[0, -len(each.token_ids) :, :257].argmax(-1).tolist() == each.token_ids


@pytest.mark.parametrize(
    ("stated", "original"), [(32_768, 32_768), (40_960, 32_768), (32_768, None)]
)
def test_yarn_multiplies_the_positions(stated, original):
    rope = {"rope_type": "yarn", "factor": 4.0, "rope_theta": 1e6}
    rope |= {"original_max_position_embeddings": original} if original else {}
    config = transformers.Qwen2Config(max_position_embeddings=stated, rope_parameters=rope)
    assert max_positions(config) == 131_072


def test_a_template_s_date_is_fixed(tiny_folder):
    decoder = Decoder(tiny_folder)
    decoder.tokenizer.chat_template, decoder.vocabulary.is_chat = (
        '{{ strftime_now("%d %b %Y") }}{{ messages[0].content }}',
        True,
    )
    for options, shown in ({}, "26 Jul 2024"), ({"date": "2025-01-02"}, "02 Jan 2025"):
        (trace,) = decoder.generate("Hi", max_new_tokens=1, **options)
        assert decoder.vocabulary.decode(trace.prompt_ids) == shown + "Hi"


def test_the_ids_are_those_of_tokenizer_json_whatever_its_label(tmp_path):
    from tokenizers import Tokenizer, pre_tokenizers

    transformers.AutoTokenizer.from_pretrained("openai-community/gpt2").save_pretrained(tmp_path)
    stored = Tokenizer.from_file(str(tmp_path / "tokenizer.json"))
    steps = [pre_tokenizers.Digits(individual_digits=True), stored.pre_tokenizer]
    stored.pre_tokenizer = pre_tokenizers.Sequence(steps)
    stored.save(str(tmp_path / "tokenizer.json"))
    assert "GPT2" in json.loads((tmp_path / "tokenizer_config.json").read_text())["tokenizer_class"]
    tiny_model("gpt2").save_pretrained(tmp_path)
    text = "In 1987, 250 came."
    assert (
        transformers.AutoTokenizer.from_pretrained(tmp_path).encode(text) != stored.encode(text).ids
    )
    assert Decoder(tmp_path).vocabulary.encode(text) == stored.encode(text).ids


@pytest.mark.slow
def test_smollm2_gives_the_native_path_s_tokens(made_model):
    runs = [
        Decoder(
            made_model("smollm2"), precision="fp32", implementation=name, kv_tokens=512
        ).generate(["What is 12 * 12?", "Name three rivers."], max_new_tokens=40)
        for name in ("native", "transformers")
    ]
    assert_same_traces(*runs, tolerance=1e-3)
    assert np.ptp(runs[0][0].entropy) > 0.1
