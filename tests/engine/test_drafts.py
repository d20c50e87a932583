"""Drafts change how many steps a run takes, and nothing else."""

from collections import Counter
from dataclasses import replace
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from omegaconf import OmegaConf

from ecusum_fast import Decoder, UsageError
from ecusum_fast.engine.backend import NativeBackend
from ecusum_fast.engine.cost import Step, Work
from ecusum_fast.engine.drafts import guessing
from ecusum_fast.engine.paging.batch import DRAFTED, PAGES
from ecusum_fast.engine.paging.scheduler import Scheduler
from ecusum_fast.engine.paging.sequence import Sequence
from ecusum_fast.monitor import detectors as d
from ecusum_fast.policies import BUILT_IN, Vanilla
from ecusum_fast.recipe import Recipe
from ecusum_fast.scheduling.sequence import Request
from ecusum_fast.settings import Sampling
from tests.control.fitted import FITTED
from tests.engine.test_live_detectors import Halved, Plain, Stepwise
from tests.helpers import LETTERS, assert_same_traces, repetitive_model, tiny_model
from tests.kernels.launching import assume_capability

DETECTORS = [
    d.ECusum(mu0=0.05, tau=0.6),
    d.EProcess(mu0=0.05, tau=0.6),
    d.ShiryaevRoberts(mu0=0.05, run_length=60),
    d.Martingale(tau=0.4),
    d.EntropyRatio(window=4, ratio=2.5),
    d.Length(cap=31),
    d.Positional(mu0=0.05, horizon=20, tau=0.6),
    d.Redundancy(stale_ngram=3, drift=0.1, loop_ngram=6, loop_count=3, tau=12),
    d.Cycle(shortest=1, longest=8, copies=4),
    *FITTED,
    Plain(mu0=0.05, tau=0.8),
    Stepwise(tau=8),
    Halved(stale_ngram=3, tau=6),
]
QUICKER = {"backtrack": 7, "marker": "ab.", "cue": "\nc", "answer_tokens": 9, "window": 5}
QUICKER |= {"fallback_tokens": 12, "block_tokens": 14, "words": ("a", "b"), "ratio": 3}
QUICKER |= {"shortest_ban": 2, "longest_ban": 3}
EAGER = {"device": "cpu", "precision": "fp32", "free_rows": 1000}


def random_recipe(seed, policy, detector, longest=90):
    pick = np.random.default_rng(seed).choice
    sampling = Sampling(
        max_new_tokens=int(pick(range(longest // 2, longest))),
        temperature=pick([0, 0.3, 0.6, 0.6]),
        min_p=pick([0, 0.05]),
        top_p=pick([1, 0.9]),
        top_k=int(pick([0, 3])),
        presence_penalty=pick([0, 0.7]),
        stop=["".join(pick([*"abcd .\n"], 3)) for _ in range(pick([0, 12]))],
        n=2,
        frequency_penalty=0.02 * (seed % 3 == 1),
        repetition_penalty=1 + 0.1 * (seed % 4 == 2),
    )
    changes = {key: value for key, value in QUICKER.items() if key in type(policy).model_fields}
    if "fallback" in type(policy).model_fields:
        changes["fallback"] = bool(pick(2))
    policy = policy.changed(rewind=str(pick(["fixed", "change_point"])), **changes)
    return Recipe(sampling=sampling, policy=policy, detector=detector, seed=seed)


def decode(decoder, recipe, items=3, one_by_one=False):
    """`one_by_one` takes every token the slow and obvious way."""
    generation = decoder.start(recipe)
    if one_by_one:
        generation.rules.ending_ids = frozenset(range(257))
    prompts = [np.random.default_rng(i).choice(LETTERS, 14 + 9 * i).tolist() for i in range(items)]
    requests = (Request(i, str(i // 2), i % 2, prompts[i // 2]) for i in range(2 * items))
    traces = [trace for step in generation.stream(requests) for trace in step]
    assert generation.backend.scheduler.pool.available == generation.backend.scheduler.pool.size
    return sorted(traces, key=lambda trace: trace.index), generation


@pytest.fixture
def inside_drafts(monkeypatch):
    """Counts what befell a sequence at a drafted position, or before one that the step drew."""
    seen, accept_each = Counter(), NativeBackend._feed

    def counting(self, sequence, rows):
        transcript = sequence.controller.transcript
        alarms, interventions = len(transcript.alarms), transcript.intervention_count
        left = accept_each(self, sequence, rows)
        if len(rows) > 1:
            seen[transcript.finish_reason] += 1
            seen["cut short", transcript.finish_reason] += left > 0
            seen["onset"] += len(transcript.alarms) > alarms
            seen["intervention"] += transcript.intervention_count > interventions and left > 0
        return left

    monkeypatch.setattr(NativeBackend, "_feed", counting)
    return seen


def test_traces_are_the_same_under_every_policy_and_detector(tokenizer, inside_drafts):
    assert {detector.name for detector in DETECTORS} >= set(d.BUILT_IN)
    make = partial(Decoder, repetitive_model(), tokenizer, **EAGER)
    plain = make(draft_tokens=0)
    drafting = make(), make(kv_tokens=192, prefill_tokens=9, draft_tokens=5), make(max_batch=1)
    cases = [(policy, detector) for policy in BUILT_IN.values() for detector in DETECTORS]
    accepted = rejected = preemptions = 0
    for seed, case in enumerate(cases):
        recipe = random_recipe(seed, *case)
        expected, without = decode(plain, recipe, one_by_one=True)
        actual, generation = decode(drafting[(seed + seed // len(DETECTORS)) % 3], recipe)
        assert_same_traces(actual, expected, tolerance=0)
        assert [t.text for t in actual] == [t.text for t in expected]
        activity = generation.activity()
        assert (activity.tokens, activity.alarms) == without.activity()[:3:2]
        accepted += activity.accepted_tokens
        rejected += activity.drafted_tokens - activity.accepted_tokens
        preemptions += generation.backend.scheduler.preemptions
    assert min(accepted, rejected) > 5000 and preemptions > 20
    cuts = [("cut short", reason) for reason in ("eos", "stop", "alarm")]
    for event in "length", "onset", "intervention", *cuts:
        assert inside_drafts[event] > 0, event


@pytest.mark.parametrize(
    ("seed", "policy"),
    [
        (3, "block"),
        *(pytest.param(*case, marks=pytest.mark.slow) for case in enumerate(BUILT_IN, 200)),
    ],
)
def test_each_form_gives_the_traces_of_plain_decoding(form, tokenizer, seed, policy):
    kernels, device = form
    seen_by_the_kernel = "ecusum", "block", "marker_penalty"  # MGT-B has a test of its own.
    if (kernels.name, device.type) == ("triton", "cpu") and policy not in seen_by_the_kernel:
        pytest.skip("the interpreter is slow, and this policy sets nothing new on the device")
    model = repetitive_model(num_hidden_layers=1)
    recipe = random_recipe(seed, BUILT_IN[policy], d.ECusum(mu0=0, tau=0.1), longest=36)
    recipe = recipe.changed(sampling=recipe.sampling.changed(stop=[], ignore_eos=True))
    expected, _ = decode(Decoder(model, tokenizer, draft_tokens=0, **EAGER), recipe, items=1)
    options = EAGER | {"backend": kernels.name, "device": device, "kv_tokens": 96}
    actual, generation = decode(Decoder(model, tokenizer, **options), recipe, items=1)
    assert_same_traces(actual, expected, 1e-3)
    assert generation.activity().accepted_tokens


def test_transformers_own_modules_take_drafts(tokenizer):
    make = partial(Decoder, repetitive_model(), tokenizer, implementation="transformers", **EAGER)
    recipe = random_recipe(0, BUILT_IN["ecusum"], DETECTORS[0])
    actual, generation = decode(make(), recipe)
    assert_same_traces(actual, decode(make(draft_tokens=0), recipe)[0])
    assert generation.activity().accepted_tokens


def looping(decoder, count, tokens=200):
    sampling = Sampling(max_new_tokens=tokens, temperature=0, ignore_eos=True)
    generation = decoder.start(Recipe(sampling=sampling, policy=Vanilla()))
    for index in range(count):
        generation.submit(Request(index, str(index), 0, LETTERS[:3]))
    return generation


def test_a_loop_takes_few_steps_and_each_reads_its_cache_in_one_tile(tokenizer):
    decoder = Decoder(repetitive_model(num_attention_heads=16), tokenizer, **EAGER)
    generation, layouts = looping(decoder, 1), []
    compute = generation.backend.runner.compute
    generation.backend.runner.compute = lambda layout: (layouts.append(layout), compute(layout))
    list(generation.stream([]))
    activity = generation.activity()
    assert activity.steps == len(layouts) == 200 - activity.accepted_tokens < 100
    assert sum(layout.rows - 1 for layout in layouts) == activity.drafted_tokens
    assert {layout.tiles for layout in layouts} == {1}
    assert max(layout.tokens for layout in layouts) == 32


def test_a_draft_gets_only_free_pages_and_gives_them_up_before_anyone_waits():
    scheduler = Scheduler(pages=4, max_batch=3, prefill_tokens=99)
    first, second, third = (Sequence(Request(i, "", 0, [i] * 15)) for i in range(3))
    scheduler.add(first), scheduler.add(second)
    scheduler.advance(scheduler.schedule())
    assert (scheduler.lend(first, 99), scheduler.lend(second, 99)) == (33, 1)
    first.inject([1]), second.inject([1, 1])
    assert len(scheduler.schedule()) == 2 and scheduler.preemptions == 0
    assert (len(first.pages), len(second.pages)) == (1, 2)
    scheduler.remove(second)
    assert scheduler.lend(first, 99) == 48
    scheduler.add(third)
    assert [chunk.sequence for chunk in scheduler.schedule()] == [first, third]


def test_only_spare_capacity_is_spent():
    """Half of the guesses hold. That pays while the weights or long caches set the time."""
    work = Work(weights=10**9, head=10**8, cache=14_000, attention=86_000)
    step, drafted = Step(work, free_rows=100, rows=4, context=400, sequences=4), np.arange(500)
    assert step.best(drafted, drafted / 2) > 100
    full = replace(step, rows=256, context=25_600, sequences=256)
    assert full.break_even() > 0.5 and full.best(drafted, drafted / 2) == 0
    assert replace(full, context=2_000_000).best(drafted, drafted / 2) > 100
    assert 0 < step.best(drafted, 1 - 0.8**drafted) < 30


@pytest.mark.parametrize("kind", ["qwen2", "gpt2"])
def test_the_cost_model_counts_the_weights_of_the_products(tokenizer, kind):
    model = tiny_model(kind)
    layers = [p for n, p in model.named_parameters() if p.ndim == 2 and n.count(".") > 2]
    work = Work.of(Decoder(model, tokenizer, device="cpu").engine.model.network)
    assert work.weights == sum(map(torch.numel, [*layers, model.lm_head.weight]))


@pytest.mark.slow
def test_real_traces_take_few_steps_and_few_rows(r1_traces, made_model):
    from bench.suites.long_traces import Replayer, whole_run

    suite = OmegaConf.load(Path(__file__).parents[2] / "bench/conf/suite/long_traces.yaml")
    suite.traces = str(r1_traces)
    replayer = Replayer(OmegaConf.create({"model": made_model("r1-tiny"), "suite": suite}))
    counts = whole_run(replayer, "", suite.gpus["free capacity"], drafts=True).extra
    assert counts["tokens a sequence's step"] >= 2.4 and counts["rows a token"] <= 1.9


def guessed(index, slot, most=6):
    tokens, gains = np.zeros((1, most), np.int32), np.zeros((1, most), np.float32)
    guessing.propose(index, np.array([slot]), 1e-9, tokens, gains)
    return bytes(tokens[gains > 0].tolist()).decode()


def loaded(*texts, key=0, end=10**6, index=None, slot=0):
    index = index or guessing.new_index(2, 0)
    for text in texts:
        guessing.load(index, slot, key, np.array(list(text.encode()), np.int32), end)
    return index


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("abcdefgh", ""),
        ("the cat sat. the c", "at sat"),
        ("xab1 yab2 zab", "2 zab2"),  # The latest of two equal matches, and around again.
        ("xab1 yab2 xab", "1 yab2"),  # The longer match.
        ("hm, ababa", "bababa"),
    ],
)
def test_the_guess_follows_the_latest_longest_match(text, expected):
    assert guessed(loaded(text), 0) == expected


def test_dropped_text_and_other_samples_serve_their_own_item_alone():
    assert guessed(loaded("Q: one two three", "Q: one"), 0) == " two t"
    index = loaded("Q: one two")
    assert guessed(loaded("Q: one", index=index, slot=1), 1) == " two"
    assert guessed(loaded("Q: ", index=loaded("Q: one"), slot=1, key=5), 1) == ""


def test_a_draft_leaves_room_for_the_last_draw():
    assert [guessed(loaded("abab", end=end), 0) for end in (5, 6, 8)] == ["", "a", "aba"]


def test_a_sequence_longer_than_the_log_still_finds_its_loop():
    noise = bytes(np.random.default_rng(0).integers(97, 123, 50_000).tolist()).decode()
    assert guessed(loaded(noise + "0123456789" * 2), 0) == "012345"


def test_bad_settings_are_refused(tokenizer):
    for bad in {"draft_tokens": -1}, {"free_rows": 0}:
        with pytest.raises(UsageError, match=next(iter(bad))):
            Decoder(tiny_model(), tokenizer, **bad)


@pytest.mark.parametrize("backend", ["cpu", "reference", "triton"])
def test_a_rejected_guess_that_overflows_fp16_changes_no_trace(tokenizer, backend):
    """One token alone has a feature, which its value multiplies past 65,504."""
    model, bad = tiny_model(num_hidden_layers=1), 200
    table, layer = model.model.embed_tokens.weight.data, model.model.layers[0]
    table[:, 0], table[bad, 0], layer.input_layernorm.weight.data[0] = 0, 9, 1
    layer.self_attn.v_proj.weight.data[:, 0] = 60_000
    settings = {"precision": "fp16", "backend": backend, "device": "cpu", "kv_tokens": 64}
    decoder = Decoder(model, tokenizer, max_batch=1, draft_tokens=3, **settings)
    assert decoder.generate([[1, bad]], max_new_tokens=1)[0].error

    def decode(guess):
        def draft(batch, scheduler):
            sequence = batch.chunks[0].sequence
            batch.drafts = np.array([[7, guess, guess]], np.int32)
            batch.table[DRAFTED, 0] = scheduler.lend(sequence, 3 * (sequence.pending_tokens == 1))
            batch.table[PAGES, 0] = len(sequence.pages)

        generation = decoder.start(Recipe(sampling=Sampling(max_new_tokens=4, temperature=0.1)))
        generation.backend.drafter = SimpleNamespace(draft=draft, observe=lambda *_: None)
        traces = [t for step in generation.stream([Request(0, "", 0, [1, 2, 3])]) for t in step]
        assert generation.activity().drafted_tokens == 9 and not traces[0].error
        return traces

    assert_same_traces(decode(bad), decode(8), 0)


def test_without_matrix_instructions_a_draft_s_attention_has_its_price(tokenizer):
    pytest.importorskip("triton")
    model = tiny_model(hidden_size=96, num_attention_heads=12).half()
    network = Decoder(model, tokenizer, backend="triton", kv_tokens=64).engine.model.network
    growth = {}
    for capability in 75, 80:
        with assume_capability(capability):
            step = Step(Work.of(network), 100, rows=1, context=10**7, sequences=1)
        growth[capability] = step.time(9) / step.time(0)
    # Ten tokens of 8 rows multiply each cached value 80 times, and 16 take as long as reading it.
    assert growth[75] == pytest.approx(80 / 16, rel=0.05) and growth[80] < 1.1
