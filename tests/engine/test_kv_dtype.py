import numpy as np
import pytest
import torch
import transformers

from ecusum_fast import Decoder, UsageError
from ecusum_fast.engine.paging.scheduler import Scheduler
from tests.engine.test_scoring import plain_logprobs
from tests.helpers import JUMPY, preempt_at_least_once, random_prompts, repetitive_model, tiny_model
from tests.hybrids.families import family
from tests.rounding import rounded_keys, rounded_values

KINDS = "fp8", "int8", "int4"


@pytest.mark.parametrize("kind", KINDS)
def test_a_model_equals_transformers_with_its_keys_and_values_rounded(tokenizer, kind):
    def attend(_module, query, key, value, _mask, **_):
        key = rounded_keys(key.transpose(0, 2), kind).transpose(0, 2)
        given = query, key, rounded_values(value, kind)
        out = torch.nn.functional.scaled_dot_product_attention(
            *given, is_causal=True, enable_gqa=True
        )
        return out.transpose(1, 2), None

    model, (prompt, ids) = tiny_model(), random_prompts(20, 30)
    (trace,) = Decoder(model, tokenizer, kv_dtype=kind, prefill_tokens=21).score([prompt], [ids])
    exact = plain_logprobs(model, prompt, ids)[range(30), ids]
    transformers.AttentionInterface.register("rounded", attend)
    model.config._attn_implementation = "rounded"
    rounded = plain_logprobs(model, prompt, ids)[range(30), ids]
    # A value on the border of two codes may fall on either side.
    assert np.abs(trace.logprob - rounded).mean() < 0.05 * np.abs(exact - rounded).mean()


@pytest.mark.parametrize(("kind", "hybrid"), [*((kind, False) for kind in KINDS), ("int8", True)])
def test_backtracks_drafts_and_preemption_leave_the_cache_of_a_fresh_pass(
    tokenizer, monkeypatch, kind, hybrid
):
    model = family("qwen3_5_text") if hybrid else repetitive_model()
    decoder = Decoder(model, tokenizer, kv_dtype=kind, draft_tokens=6, free_rows=99)
    prompts, options = random_prompts(35, 3), {"max_new_tokens": 100, "ignore_eos": True, "n": 2}
    with monkeypatch.context() as patch:
        patch.setattr(Scheduler, "schedule", preempt_at_least_once)
        traces = decoder.generate(prompts, logprobs=1, **options, **JUMPY)
    fresh = decoder.score([trace.prompt_ids for trace in traces], traces)
    assert all(trace.interventions for trace in traces)
    for trace, again in zip(traces, fresh, strict=True):
        np.testing.assert_allclose(trace.plain_logprob, again.logprob, atol=1e-5)


def test_the_same_memory_holds_more_tokens(tokenizer, monkeypatch):
    monkeypatch.setattr("ecusum_fast.engine.capacity.free_memory", lambda _: 16_000_000)
    model = tiny_model(hidden_size=256, num_attention_heads=2, max_position_embeddings=8192).half()
    held = {
        kind: Decoder(model, tokenizer, kv_dtype=kind).describe()["kv_tokens"]
        for kind in ("auto", *KINDS)
    }
    assert held["int4"] / 3.4 > held["auto"] < held["int8"] / 1.8 and held["fp8"] == held["int8"]
    with pytest.raises(UsageError, match="kv_dtype='int3': input should be 'auto', 'fp8'"):
        Decoder(model, tokenizer, kv_dtype="int3")
