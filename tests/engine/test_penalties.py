"""The repetition and frequency penalties, against transformers and against OpenAI's formula."""

from collections import Counter

import numpy as np
import pytest
import torch

from ecusum_fast import Decoder
from ecusum_fast.engine.paging.scheduler import Scheduler
from tests.helpers import JUMPY, LETTERS, preempt_at_least_once, random_prompts, repetitive_model

GREEDY = {"temperature": 0, "ignore_eos": True}


def generated(model, ids, count, penalty):
    options = {"do_sample": False, "repetition_penalty": penalty, "eos_token_id": None}
    given = torch.tensor([ids])
    out = model.generate(given, attention_mask=given * 0 + 1, max_new_tokens=count, **options)
    return out[0, len(ids) :].tolist()


@pytest.mark.parametrize("backend", ["cpu", "reference", "triton"])
def test_greedy_equals_transformers(tokenizer, backend):
    model, count = repetitive_model(), 8 if backend == "triton" else 60
    decoder, prompt = Decoder(model, tokenizer, backend=backend, device="cpu"), [*LETTERS[:4], 9]
    (trace,) = decoder.generate(
        [prompt], "vanilla", max_new_tokens=count, repetition_penalty=1.8, **GREEDY
    )
    assert (
        trace.token_ids
        == generated(model, prompt, count, 1.8)
        != generated(model, prompt, count, 1)
    )


def test_greedy_equals_transformers_after_each_backtrack(tokenizer):
    model = repetitive_model()
    decoder = Decoder(model, tokenizer, draft_tokens=6, free_rows=99)
    options = {"max_new_tokens": 120, "repetition_penalty": 1.3, **GREEDY, **JUMPY, "backtrack": 40}
    for trace in decoder.generate(random_prompts(4, 30, 11), **options):
        assert len(trace.interventions) == 3 and trace.forced.any()
        starts = [step.position + step.injected for step in reversed(trace.interventions)]
        attempts = [trace, *(tokens for tokens, _ in trace.attempts())]
        for tokens, start in zip(attempts, [*starts, 0], strict=True):
            before, after = trace.prompt_ids + tokens.token_ids[:start], tokens.token_ids[start:]
            assert after == generated(model, before, len(after), 1.3)


@pytest.mark.parametrize("drafts", [0, 6])
def test_sampling_counts_only_the_kept_tokens(tokenizer, monkeypatch, drafts):
    monkeypatch.setattr(Scheduler, "schedule", preempt_at_least_once)
    model = repetitive_model()
    decoder = Decoder(model, tokenizer, draft_tokens=drafts, free_rows=99)
    penalties = {"repetition_penalty": 1.1, "frequency_penalty": 0.03, "presence_penalty": 0.2}
    options = {"max_new_tokens": 200, "ignore_eos": True, "min_p": 0, **penalties, **JUMPY}
    for trace in decoder.generate([LETTERS[:3], [5]], **options):
        assert trace.interventions
        with torch.no_grad():
            logits = model(torch.tensor([trace.prompt_ids + trace.token_ids])).logits[0].double()
        for place in np.flatnonzero(~trace.forced):
            row, counts = (
                logits[len(trace.prompt_ids) + place - 1],
                Counter(trace.token_ids[:place]),
            )
            for token in {*trace.prompt_ids, *counts}:
                row[token] = row[token] * 1.1 if row[token] < 0 else row[token] / 1.1
                row[token] -= 0.03 * counts[token] + 0.2 * (token in counts)
            expected = (row / 0.6).log_softmax(0)[trace.token_ids[place]]
            assert trace.logprob[place] == pytest.approx(float(expected), abs=1e-4)
