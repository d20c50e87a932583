import sys

import pytest
import torch
from transformers import AutoConfig

from ecusum_fast import Decoder, UsageError
from ecusum_fast.engine.models.architectures import check_supported
from tests.helpers import assert_same_traces, greedy, random_prompts, run_python, tiny_model


def test_results_come_in_order_and_the_caller_s_model_still_works(tokenizer):
    model, prompts = tiny_model(), random_prompts(30, 2, 17)
    before = model(torch.tensor(prompts[:1])).logits
    decoder = Decoder(model, tokenizer, precision="bf16", max_batch=2)
    first = decoder.generate(prompts, n=2, max_new_tokens=9)
    assert [(t.prompt_ids, t.sample) for t in first] == [(p, s) for p in prompts for s in (0, 1)]
    assert first[0].token_ids != first[1].token_ids
    assert_same_traces(decoder.generate(prompts, n=2, max_new_tokens=9), first)
    assert torch.equal(model(torch.tensor(prompts[:1])).logits, before)


def test_noise_follows_the_seed_and_the_item_and_not_the_slot(decoder):
    def tokens(item_ids, seed=0):
        traces = decoder.generate(
            ["ab"] * len(item_ids), item_ids=item_ids, seed=seed, max_new_tokens=9
        )
        return [trace.token_ids for trace in traces]

    together = tokens(["x", "y"])
    assert together[0] != together[1]
    assert tokens(["y"]) == together[1:] != tokens(["y"], seed=1)


def test_the_model_s_positions_end_a_sequence_with_one_warning(tokenizer, caplog):
    decoder = Decoder(tiny_model("gpt2", max_position_embeddings=40), tokenizer)
    traces = decoder.generate(random_prompts(30, 39), "vanilla", ignore_eos=True)
    assert [(len(t.token_ids), t.finish_reason) for t in traces] == [(10, "length"), (1, "length")]
    assert caplog.text.count("positions") == 1


def test_an_empty_or_overlong_prompt_costs_no_other_result(decoder):
    empty, long, fine = decoder.generate([" ", "x" * 512, "ok"], max_new_tokens=3)
    assert "empty" in empty.error and "too long" in long.error
    assert [t.finish_reason for t in (empty, long, fine)] == ["error", "error", "length"]


def test_broken_logits_end_one_sequence_with_a_hint(tokenizer):
    model = tiny_model()
    model.model.embed_tokens.weight.data[7] = torch.inf
    decoder = Decoder(model, tokenizer, max_batch=2)
    broken, *others = decoder.generate([[1, 7] * 9, [1, 2], [3]], temperature=0, max_new_tokens=4)
    assert broken.finish_reason == "error" and "FP16" in broken.error
    assert [trace.token_ids for trace in others] == [greedy(model, p, 4) for p in ([1, 2], [3])]


def test_every_source_of_eos_counts(tokenizer):
    model = tiny_model()
    spoken = greedy(model, [1, 2], 6)
    model.generation_config.eos_token_id, model.config.eos_token_id = [200, spoken[3]], 201
    decoder = Decoder(model, tokenizer)
    assert decoder.vocabulary.eos_ids == {200, 201, 256, spoken[3]}
    (trace,) = decoder.generate([[1, 2]], temperature=0)
    assert (trace.token_ids, trace.finish_reason) == (spoken[: spoken.index(spoken[3]) + 1], "eos")


def test_windows_longer_than_the_default_ring(decoder):
    from ecusum_fast import replay
    from ecusum_fast.settings import Score

    settings = {"temperature": 0.1, "max_new_tokens": 400, "ignore_eos": True}
    (trace,) = decoder.generate(["a"], "vanilla", window=300, **settings)
    assert trace.r.max() > 0
    assert trace.r.tolist() == replay(trace.token_ids, score=Score(window=300)).r.tolist()


@pytest.mark.parametrize(
    ("kind", "changes", "named"),
    [
        ("gemma2", {}, "gemma2"),
        ("llama", {"rope_parameters": {"rope_type": "dynamic", "factor": 2.0}}, "dynamic"),
        ("llama", {"hidden_act": "relu"}, "relu"),
        ("gpt2", {"add_cross_attention": True}, "cross-attention"),
    ],
)
def test_what_the_native_path_lacks_is_refused_by_name(kind, changes, named):
    with pytest.raises(UsageError, match=named):
        check_supported(AutoConfig.for_model(kind, **changes))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"min_p": 2}, "min_p=2"),
        ({"temprature": 1}, "Did you mean 'temperature'"),
        ({"policy": "blok"}, "Did you mean 'block'"),
        ({"lambda_": 3}, "lambda"),
        ({"prompts": [[999]]}, "token ids"),
        ({"chat": True}, "chat template"),
    ],
)
def test_bad_arguments_are_named(decoder, arguments, message):
    with pytest.raises(UsageError, match=message):
        decoder.generate(**{"prompts": ["a"], **arguments})


@pytest.mark.slow
def test_the_target_model_s_quirks(made_model):
    decoder = Decoder(made_model("r1-tiny"), precision="fp32")
    (trace,) = decoder.generate(["What is 2 + 2?"], max_new_tokens=30, min_p=0, temperature=5)
    vocabulary = decoder.vocabulary
    assert trace.prompt_ids[0] == 151_646 and trace.prompt_ids.count(151_646) == 1
    assert vocabulary.eos_ids == {151_643}
    assert vocabulary.decode(trace.prompt_ids).endswith("What is 2 + 2?<｜Assistant｜><think>\n")
    assert vocabulary.markup().leaves_open(trace.prompt_ids)
    assert (vocabulary.size, decoder.engine.model.network.shape.logits) == (151_665, 151_936)
    assert len(trace.token_ids) == 30 and max(trace.token_ids) < 151_665


def test_a_tokenizer_class_that_loses_spaces_is_replaced(tiny_folder, monkeypatch, tokenizer):
    class Lossy:
        def encode(self, text, **_):
            return tokenizer.encode(text.replace(" ", ""))

        decode = tokenizer.decode

    monkeypatch.setattr("transformers.AutoTokenizer.from_pretrained", lambda **_: Lossy())
    vocabulary = Decoder(tiny_folder).vocabulary
    assert vocabulary.decode(vocabulary.encode("a b")) == "a b"


@pytest.mark.skipif(sys.platform != "linux", reason="bitsandbytes' CPU kernels are for Linux")
@pytest.mark.slow
def test_importing_bitsandbytes_cannot_reach_the_hub_s_kernels():
    script = """
import importlib, sys
from ecusum_fast.kernels.support.bnb import import_bitsandbytes

class Spy:
    def find_spec(self, name, *_):
        if name == "bitsandbytes.backends.cpu.ops":
            try:
                from kernels import get_kernel
            except ImportError:
                print("hidden")

sys.meta_path.insert(0, Spy())
import_bitsandbytes()
print(callable(importlib.import_module("kernels").get_kernel))
"""
    assert run_python("-c", script).split() == ["hidden", "True"]
