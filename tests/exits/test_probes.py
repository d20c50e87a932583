"""Probes on a random model, against transformers and against the run without them."""

import numpy as np
import pytest
import torch

from ecusum_fast import Decoder
from ecusum_fast.engine.paging.scheduler import Scheduler
from ecusum_fast.policies.exits.settings import CUE
from tests.helpers import (
    JUMPY,
    LETTERS,
    assert_same_traces,
    preempt_at_least_once,
    random_prompts,
    repetitive_model,
)

EVERY = {"exit_places": "token", "exit_gap": 11, "exit_max_tokens": 6, "exit_cue": "={"}
PROMPTS = random_prompts(3, 17, 30, 5)
CLOSING = 92  # "}"


@pytest.fixture(scope="module")
def model():
    """It also writes closing braces, so that many of its probes have an answer."""
    model = repetitive_model()
    head = model.lm_head.weight.data
    head[CLOSING], head[LETTERS[0]] = head[LETTERS[0]].clone(), head[CLOSING].clone()
    return model


@pytest.fixture(scope="module")
def drafting(model, tokenizer):
    return Decoder(model, tokenizer, device="cpu", free_rows=1000)


def without_probes(traces):
    for trace in traces:
        trace.generated_tokens -= trace.probe_tokens
    return traces


def assert_greedy(model, tokenizer, trace, cue, most):
    for probe in trace.probes:
        ids = trace.prompt_ids + trace.token_ids[: probe.position] + tokenizer.encode(cue)
        assert probe.cost == len(tokenizer.encode(cue)) + len(probe.token_ids)
        with torch.no_grad():
            logits = model(torch.tensor([ids + probe.token_ids])).logits[0, len(ids) - 1 : -1]
        best = logits.double().log_softmax(-1).max(-1)
        assert probe.token_ids == best.indices.tolist()
        np.testing.assert_allclose(probe.logprob, best.values, rtol=2e-3, atol=1e-9)
        assert not {CLOSING, 256} & {*probe.token_ids[:-1]} or cue == CUE
        assert len(probe.token_ids) == most or probe.token_ids[-1] in (CLOSING, 256)
        if cue != CUE:
            closed = probe.token_ids[-1] == CLOSING
            answer = tokenizer.decode(probe.token_ids[:-1]).strip() if closed else ""
            assert probe.answer == (answer or None)


@pytest.mark.parametrize(
    "engine",
    [
        {"free_rows": 1000},
        {"draft_tokens": 0},
        {"kv_tokens": 176, "prefill_tokens": 1, "free_rows": 1000},
        {"backend": "reference", "max_batch": 3},
    ],
    ids=["drafts", "none", "tight", "reference"],
)
def test_recording_changes_nothing_and_equals_transformers(
    model, tokenizer, drafting, engine, monkeypatch
):
    settings = {"max_new_tokens": 110, "ignore_eos": True, "presence_penalty": 0.3, "n": 2}
    expected = drafting.generate(PROMPTS, "vanilla", **settings)
    monkeypatch.setattr(Scheduler, "schedule", preempt_at_least_once)
    decoder = Decoder(model, tokenizer, device="cpu", **engine)
    traces = decoder.generate(PROMPTS, "vanilla", exit="record", **EVERY, **settings)
    probes = [probe for trace in traces for probe in trace.probes]
    assert len(probes) > 50 and sum(probe.answer is not None for probe in probes) > 5
    for trace in traces:
        assert_greedy(model, tokenizer, trace, "={", 6)
        assert trace.probe_tokens == sum(probe.cost for probe in trace.probes)
        assert min(np.diff([0, *(probe.position for probe in trace.probes)])) >= 11
    assert_same_traces(without_probes(traces), expected)


@pytest.mark.parametrize("policy", ["ecusum", "block", "marker_penalty", "restart", "guard"])
def test_beside_a_policy_only_the_probes_in_kept_text_stand(model, tokenizer, drafting, policy):
    settings = {"max_new_tokens": 160, "ignore_eos": True, "ending": "answer"} | JUMPY | {"tau": 3}
    expected = drafting.generate(PROMPTS, policy, **settings)
    traces = drafting.generate(PROMPTS, policy, exit="record", **EVERY, **settings)
    assert any(trace.interventions for trace in traces)
    assert any(trace.probe_tokens > sum(p.cost for p in trace.probes) for trace in traces)
    for trace in traces:
        assert_greedy(model, tokenizer, trace, "={", 6)
    assert_same_traces(without_probes(traces), expected)


def test_the_default_cue_runs_to_twenty_tokens_without_a_box(model, tokenizer, drafting):
    settings = {"exit": "record", "exit_places": "token", "max_new_tokens": 200}
    (trace,) = drafting.generate(PROMPTS[:1], "vanilla", ignore_eos=True, **settings)
    assert [(probe.position, probe.answer) for probe in trace.probes] == [(128, None)]
    assert_greedy(model, tokenizer, trace, CUE, 20)


def test_a_live_run_exits_at_the_first_probe_above_tau_and_not_at_a_tie(drafting, tokenizer):
    settings = {"max_new_tokens": 110, "ignore_eos": True, "n": 4, **EVERY}
    recorded = drafting.generate(PROMPTS, "vanilla", exit="record", **settings)
    peaks = sorted(max(probe.confidence for probe in trace.probes) for trace in recorded)
    tau = peaks[-5]
    live = drafting.generate(PROMPTS, "vanilla", exit="probe", exit_tau=tau, **settings)
    assert sum(trace.exit_position is not None for trace in live) == sum(p > tau for p in peaks) > 0
    for trace, whole in zip(live, recorded, strict=True):
        probe = next((probe for probe in whole.probes if probe.confidence > tau), None)
        if probe is None:
            assert (trace.exit_position, trace.token_ids) == (None, whole.token_ids)
            continue
        ending = tokenizer.encode("={") + probe.token_ids
        assert trace.token_ids == whole.token_ids[: probe.position] + ending
        assert (trace.exit_position, trace.finish_reason) == (probe.position, "stop")
        assert trace.generated_tokens == len(trace.token_ids) + 1 + trace.probe_tokens
