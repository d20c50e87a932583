import math

import numpy as np
import pytest
import torch
import transformers

from ecusum_fast import Decoder, UsageError, read_traces
from ecusum_fast.engine.runner import Runner
from ecusum_fast.kernels.decode_step.layout import SCORES
from ecusum_fast.traces.store import TraceStore
from tests.helpers import EOS, JUMPY, random_prompts, repetitive_model, tiny_model
from tests.hybrids.families import family

PLAIN = {"temperature": 1.0, "min_p": 0.0}


def plain_logprobs(model, prompt, ids):
    """[len(ids), the byte tokenizer's 257], from one pass of transformers."""
    with torch.no_grad():
        logits = model(torch.tensor([prompt + ids])).logits[0, len(prompt) - 1 : -1, :257]
    return logits.double().log_softmax(1).numpy()


def assert_plain(model, trace, logprob):
    log_p, drawn = plain_logprobs(model, trace.prompt_ids, trace.token_ids), ~trace.forced
    own = log_p[range(len(log_p)), trace.token_ids]
    np.testing.assert_allclose(logprob[drawn], own[drawn], atol=1e-4)
    if trace.top_ids is not None:
        top = np.argsort(-log_p, axis=1)[:, : trace.top_ids.shape[1]]
        expected = np.take_along_axis(log_p, top, axis=1)
        np.testing.assert_allclose(trace.top_logprobs[drawn], expected[drawn], atol=1e-4)
        listed = np.take_along_axis(log_p, trace.top_ids, axis=1)
        np.testing.assert_allclose(listed[drawn], expected[drawn], atol=1e-4)
    return log_p


@pytest.mark.parametrize(
    ("kind", "backend"),
    [
        ("qwen2", "cpu"),
        ("gpt2", "reference"),
        ("gemma2", "cpu"),
        ("qwen3_5_text", "cpu"),
        ("llama", "triton"),
    ],
)
def test_scores_equal_transformers(tokenizer, kind, backend):
    model = family(kind) if kind == "qwen3_5_text" else tiny_model(kind)
    decoder = Decoder(model, tokenizer, backend=backend, device="cpu", prefill_tokens=23)
    shared, one = random_prompts(37, 1)
    prompts, texts = [shared, one, shared, shared], random_prompts(9, 1, 2, 40, seed=1)
    count = 2 if backend == "triton" else 4
    traces = decoder.score(prompts[:count], texts[:count], logprobs=3)
    assert [(t.prompt_ids, t.token_ids) for t in traces] == [*zip(prompts, texts, strict=True)][
        :count
    ]
    for trace in traces:
        log_p = assert_plain(model, trace, trace.logprob)
        np.testing.assert_allclose(trace.entropy, -(np.exp(log_p) * log_p).sum(1), atol=1e-4)


@pytest.mark.parametrize(
    "sampler",
    [
        PLAIN,
        {"sampling": "paper"},
        {"sampling": "greedy"},
        {"sampling": "qwen3", "repetition_penalty": 1.2, "frequency_penalty": 0.05},
    ],
)
def test_a_decoded_trace_gets_its_own_columns_back(tokenizer, sampler):
    decoder = Decoder(repetitive_model(), tokenizer, prefill_tokens=50)
    prompts, options = random_prompts(5, 40, 17), {"mu0": 0.01, "tau": 0.2, **sampler}
    decoded = decoder.generate(prompts, "vanilla", max_new_tokens=150, ignore_eos=True, **options)
    scored = decoder.score(prompts, [trace.token_ids for trace in decoded], **options)
    assert any(trace.alarms for trace in decoded)
    for ours, theirs in zip(scored, decoded, strict=True):
        assert (ours.alarms, ours.text, ours.pieces) == (theirs.alarms, theirs.text, theirs.pieces)
        for name in SCORES:
            np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-4)


def test_a_trace_brings_its_injections_and_backtracks(decoder):
    options = {"max_new_tokens": 120, "ignore_eos": True, "min_p_scale": 1.0, "logprobs": 2}
    (decoded,) = decoder.generate("Why?", **options, **JUMPY)
    (scored,) = decoder.score("Why?", decoded, sampling="paper", mu0=0.02, logprobs=2)
    assert decoded.forced.any() and decoded.resets and scored.prompt == "Why?"
    for name in (*SCORES, "forced", "plain_logprob", "top_ids", "top_logprobs"):
        np.testing.assert_allclose(getattr(scored, name), getattr(decoded, name), atol=1e-4)


def test_a_prompt_runs_once_and_no_step_holds_more_logits_than_its_bound(tokenizer, monkeypatch):
    decoder, steps, step = Decoder(tiny_model(), tokenizer), [], Runner.step_reading

    def counting(runner, batch, wanted):
        steps.append((batch.tokens, len(wanted)))
        return step(runner, batch, wanted)

    monkeypatch.setattr(Runner, "step_reading", counting)
    decoder.score(random_prompts(322), random_prompts(*[3] * 10, seed=1))
    assert np.sum(steps, axis=0).tolist() == [320 + 10 * 5, 30]
    monkeypatch.setattr("ecusum_fast.engine.capacity._SCORED_BYTES", 4 * 257 * 30)
    steps.clear()
    decoder.score("a", random_prompts(400, 100))
    assert max(rows for _, rows in steps) == 30


def test_text_goes_on_from_its_prompt_without_a_space_of_the_tokenizer_s():
    pieces = ["<unk>", "<s>", "</s>", "▁", "a", "b", "▁a", "▁b"]
    vocab, merges = {piece: i for i, piece in enumerate(pieces)}, [("▁", "a"), ("▁", "b")]
    decoder = Decoder(tiny_model(), transformers.LlamaTokenizer(vocab=vocab, merges=merges))
    assert decoder.vocabulary.encode("b") == [7]
    assert [trace.token_ids for trace in decoder.score("a", ["b", " b"])] == [[5], [7]]


def test_a_token_that_the_sampler_would_never_draw(decoder):
    (trace,) = decoder.score("a", "Any text at all.", sampling="greedy", detector="martingale")
    assert -math.inf in trace.logprob and np.isfinite(trace.cusum).all()


@pytest.mark.parametrize(
    ("prompts", "continuations", "message"),
    [
        ("a", "", "item 0: the continuation is empty"),
        (["a", "b"], ["c", []], "item 1: the continuation is empty"),
        ("", "a", "the prompt is empty"),
        ("a" * 500, "b" * 13, "513 tokens pass the model's context of 512"),
        (["a", "b"], ["c"], "1 continuations for 2 prompts"),
        ("a", [[257]], "token ids from 0 to 256"),
        ("a", [1, 2], "a continuation must be"),
    ],
)
def test_mistakes(decoder, prompts, continuations, message):
    with pytest.raises(UsageError, match=message):
        decoder.score(prompts, continuations)


def test_the_whole_context_a_small_pool_and_broken_logits(tokenizer, decoder):
    assert len(decoder.score("a" * 500, "b" * 12)[0].logprob) == 12
    with pytest.raises(UsageError, match="the KV pool holds 32 tokens"):
        Decoder(tiny_model(), tokenizer, kv_tokens=32).score("a", "b" * 40)
    (model := tiny_model()).lm_head.weight.data[3] = math.nan
    with pytest.raises(UsageError, match="item 0: the logits held NaN"):
        Decoder(model, tokenizer).score("a", "b")


@pytest.mark.parametrize("drafts", [0, 5])
def test_the_likeliest_tokens_follow_drafts_and_backtracks_and_are_stored(
    tokenizer, tmp_path, drafts
):
    model = repetitive_model()
    decoder = Decoder(model, tokenizer, draft_tokens=drafts, free_rows=99)
    options = {"max_new_tokens": 90, "ignore_eos": True, "repetition_penalty": 1.05, **JUMPY}
    traces = decoder.generate(prompts := random_prompts(3, 20, 8), logprobs=4, **options)
    unlisted = decoder.generate(prompts, **options)
    assert [t.token_ids for t in traces] == [t.token_ids for t in unlisted]
    assert unlisted[0].top_ids is None and any(trace.forced.any() for trace in traces)
    TraceStore(tmp_path).append(traces, 1.0)
    for trace in read_traces(tmp_path):
        assert trace.top_ids.shape == (90, 4)
        assert_plain(model, trace, trace.plain_logprob)
        injected = np.array(trace.token_ids)[trace.forced]
        assert trace.top_ids[trace.forced].tolist() == [[i, -1, -1, -1] for i in injected]


def test_a_stop_token_ends_a_sequence_and_is_none_of_its_text(tokenizer):
    decoder, options = Decoder(repetitive_model(), tokenizer), {"ignore_eos": True, "seed": 3}
    (whole,) = decoder.generate("a", "vanilla", max_new_tokens=60, **options)
    stop = next(t for t in reversed(dict.fromkeys(whole.token_ids)) if t != EOS)
    (trace,) = decoder.generate("a", "vanilla", stop_token_ids=[stop], **options)
    assert trace.token_ids == whole.token_ids[: whole.token_ids.index(stop) + 1]
    assert (trace.finish_reason, trace.text) == (
        "stop",
        decoder.vocabulary.decode(trace.token_ids[:-1]),
    )
    with pytest.raises(UsageError, match="stop_token_ids: token ids run from 0 to 256"):
        decoder.generate("a", stop_token_ids=[257])
