import json
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import special, stats

from ecusum_fast import Decoder, read_traces, replay
from ecusum_fast.control.calibration.fitting import Fitting
from ecusum_fast.control.calibration.validation import validate
from ecusum_fast.errors import UsageError
from ecusum_fast.monitor.detectors import Mgtb
from ecusum_fast.monitor.quality import Labelled
from ecusum_fast.policies import MgtbPolicy
from tests.helpers import LETTERS, assert_same_traces, repetitive_model
from tests.remedies.conftest import summary
from tests.remedies.obvious import Obvious, holds

SMALL = {"window": 12, "stride": 4, "shortest_ngram": 2, "longest_ngram": 4, "margin": 5}
SMALL_KEYS = [f"detector.{key}={value}" for key, value in SMALL.items()]
PROMPTS = [np.random.default_rng(seed).choice(LETTERS, 6).tolist() for seed in range(8)]


def made_up(seed, length, loops_from=None):
    """Phrases come back now and then, some from the prompt. A loop grows ever more confident."""
    random = np.random.default_rng(seed)
    phrases = random.integers(50, size=(40, 9))
    tokens = phrases[random.integers(40, size=length // 9 + 1)].ravel()[:length]
    entropy, logprob = random.gamma(2, 0.3, length), -random.gamma(1, 0.6, length)
    for t in range(loops_from or length, length):
        tokens[t], logprob[t] = tokens[t - 23], logprob[t - 23] / 3
        entropy[t] *= 4
    return phrases[:3].ravel().tolist(), tokens.tolist(), *np.float32([entropy, logprob])


def scored(trace, resets=()):
    prompt, tokens, entropy, logprob = trace
    plain = {"plain_entropy": entropy, "plain_logprob": logprob}
    return replay(tokens, resets=resets, prompt_ids=prompt, **plain)


def columns(trace, tokens=None):
    tokens = tokens or trace
    return trace.prompt_ids, tokens.token_ids, tokens.plain_entropy, tokens.plain_logprob


@pytest.mark.parametrize("resets", [(), (0,), (96, 300), (130, 150, 160)])
def test_features_evidence_and_cut_equal_the_obvious_version_s(resets):
    healthy = [made_up(seed, length) for seed, length in enumerate([200, 63, 150, 550])]
    trace, obvious = made_up(9, 1060 if not resets else 420, loops_from=310), Obvious()
    obvious.fit(healthy)
    detector, scores = Mgtb().adapted(list(map(scored, healthy))), scored(trace, resets)

    features = [obvious.features(trace, end) for end in obvious.ends(trace[1])]
    assert np.ptp(features, axis=0).all()
    np.testing.assert_allclose(detector.features(scores), features, atol=1e-9)
    evidence = [log_e for log_e, _ in obvious.evidence(trace, resets)]
    np.testing.assert_allclose(detector.evidence(scores), evidence, atol=1e-9)
    above = np.flatnonzero(detector.statistic(scores)[max(resets, default=0) :] >= 0.5)
    assert above[0] + max(resets, default=0) == obvious.alarm(trace, resets, 0.5)
    assert detector.change_point(scores) == obvious.cut(trace, resets) > 0


def test_one_window_by_hand():
    tokens, entropy = [1, 2, 1, 2, 7, 8], [3, 3, 1, 1, 1, 1]
    trace = [7, 8], tokens, entropy, [-2, -4, -1, -1, -1, -1]
    detector = Mgtb(window=6, stride=6, shortest_ngram=2, longest_ngram=2)
    # Of 12, 21, 12 and 27, one repeats, with a mean of -1 after -3. 78 is the prompt's.
    np.testing.assert_allclose(detector.features(scored(trace)), [[10 / 6, 10 / 6, 1 / 4, 2, 0, 0]])
    calm = [7, 8], tokens, [0] * 6, [0] * 6
    fitted = detector.adapted([scored(calm)] * 3).changed(gammas=[0.5])
    assert fitted.evidence(scored(trace)) == pytest.approx([np.log(0.5 * (1 / 4) ** -0.5)])


def test_false_alarms_on_held_out_healthy_traces_are_five_percent():
    lengths = np.random.default_rng(0).integers(100, 400, 150)
    traces = [
        Labelled(str(seed), scored(made_up(seed, length)), True, False)
        for seed, length in enumerate(lengths)
    ]
    traces += [Labelled(f"bad {s}", scored(made_up(s, 500, 200)), False, True) for s in range(5)]
    figures = validate(traces, Mgtb(), Fitting(fit_fraction=0.4), splits=40)["detector"]
    assert figures["false_alarm_rate"] == pytest.approx(0.05, abs=0.02)
    assert figures["recall"] == 1


@pytest.fixture(scope="module")
def live(tokenizer):
    """A model, a decoder that drafts much, and both versions of the detector, fitted alike."""
    model, obvious = repetitive_model(), Obvious(12, 4, (2, 3, 4), (0, 40))
    decoder = Decoder(model, tokenizer, device="cpu", free_rows=1000, kv_tokens=400)
    options = {"max_new_tokens": 70, "ignore_eos": True, "temperature": 1.0}
    healthy = decoder.generate(PROMPTS, seed=1, plain_scores=True, **options)
    obvious.fit(map(columns, healthy))
    detector = Mgtb(**SMALL, positions=(0, 40), tau=0.3)
    detector = detector.adapted([scored(columns(trace)) for trace in healthy])
    policy = MgtbPolicy(shortest_ban=2, longest_ban=4)
    return model, decoder, obvious, options | {"detector": detector, "policy": policy}


def test_live_alarms_cuts_and_retries_follow_the_obvious_version(live):
    model, decoder, obvious, options = live
    traces = decoder.generate(PROMPTS, **options)
    assert {len(trace.interventions) for trace in traces} >= {3} and any(
        step.position for trace in traces for step in trace.interventions[1:]
    )
    for trace in traces:
        attempts = [*reversed([*trace.attempts()]), (trace, trace.resets)]
        alarms = [obvious.alarm(columns(trace, t), resets, 0.3) for t, resets in attempts]
        assert trace.alarms[: len(attempts)] == [alarm for alarm in alarms if alarm is not None]
        for step, (tokens, resets), (retry, _) in zip(
            trace.interventions, attempts, attempts[1:], strict=False
        ):
            assert step.position == obvious.cut(columns(trace, tokens), resets, margin=5)
            assert not step.injected
            for ngram in obvious.bans(trace.prompt_ids, tokens.token_ids, step.position):
                first = max(0, step.position - len(ngram) + 1)
                assert not holds(retry.token_ids[first:], list(ngram))

    # transformers' own logits give the plain scores, and the retry's temperature and penalty.
    trace = next(trace for trace in traces if trace.interventions)
    ids, start = torch.tensor(trace.prompt_ids + trace.token_ids), len(trace.prompt_ids)
    logits = model(ids[None]).logits[0, start - 1 : -1].detach().double().numpy()
    plain = special.log_softmax(logits, axis=1)
    np.testing.assert_allclose(trace.plain_entropy, stats.entropy(np.exp(plain.T)), atol=1e-3)
    np.testing.assert_allclose(trace.plain_logprob, plain[range(70), trace.token_ids], atol=1e-3)
    unbanned = decoder.generate(PROMPTS, **options, bans=0, min_p=0)
    trace = next(trace for trace in unbanned if trace.interventions)
    ids = torch.tensor(trace.prompt_ids + trace.token_ids)
    last = model(ids[None]).logits[0, -2].detach().double().numpy()
    met = ids[:-1].unique().numpy()
    last[met] = np.where(last[met] > 0, last[met] / 1.1, last[met] * 1.1)
    assert trace.logprob[-1] == pytest.approx(special.log_softmax(last / 0.6)[ids[-1]], abs=1e-3)


@pytest.mark.slow_to_interpret
def test_each_form_gives_with_drafts_what_single_steps_give(live, form, tokenizer):
    model, _, _, options = live
    kernels, device = form
    single = Decoder(model, tokenizer, device="cpu", draft_tokens=0, kv_tokens=400)
    options = options | {"max_new_tokens": 24, "tau": 0.01, "budget": 1}
    expected = next(t for t in single.generate(PROMPTS, **options) if t.interventions)
    settings = {"backend": kernels.name, "device": device, "precision": "fp32"}
    drafting = Decoder(model, tokenizer, free_rows=1000, kv_tokens=96, **settings)
    (actual,) = drafting.generate([expected.prompt_ids], item_ids=[expected.item_id], **options)
    assert_same_traces([actual], [expected], 1e-3)
    np.testing.assert_allclose(actual.rows(), expected.rows(), atol=1e-3)


def test_scoring_gives_the_plain_scores_of_decoding_and_a_vanilla_run_has_none(live):
    _, decoder, _, _ = live
    (plain,) = decoder.generate(PROMPTS[:1], max_new_tokens=20, plain_scores=True)
    (again,) = decoder.score(PROMPTS[:1], [plain], sampling="paper", plain_scores=True)
    np.testing.assert_allclose(again.rows(), plain.rows(), atol=1e-4)
    (usual,) = decoder.generate(PROMPTS[:1], max_new_tokens=20)
    assert (usual.plain_entropy, usual.plain_logprob) == (None, None)
    with pytest.raises(UsageError, match="calibration=auto"):
        decoder.generate(PROMPTS, detector="mgtb")
    with pytest.raises(UsageError, match="at least 20 calibration_prompts"):
        decoder.generate(PROMPTS, control="mgtb")


def test_a_sweep_shares_one_vanilla_run_and_a_replay_alarms_alike(cli, keys):
    common = *keys, "data.limit=30", "auto_calibration.items=120", "detector=mgtb", *SMALL_KEYS
    common += "calibration=auto", "auto_calibration.healthy=finished", "detector.delta=0.3"
    cli("eval", "-m", *common, "policy=vanilla,mgtb", "out=sweep")
    cli("eval", *common, "control=mgtb", "out=alone")
    assert len([*Path("sweep/.vanilla").glob("*/summary.json")]) == 2  # One is the calibration's.
    assert summary("sweep/1")["reused_tokens"] and summary("alone")["mean_interventions"]
    assert_same_traces(read_traces("sweep/1"), read_traces("alone"))
    for shared, alone in zip(read_traces("sweep/1"), read_traces("alone"), strict=True):
        for (ours, _), (theirs, _) in zip(shared.attempts(), alone.attempts(), strict=True):
            np.testing.assert_allclose(ours.plain_entropy, theirs.plain_entropy, atol=1e-5)

    replaying = "rescore", "detector=mgtb", "calibration=alone/calibration"
    cli(*replaying, "traces=sweep/0", "out=replay")
    assert 0 < summary("replay")["alarm_rate"] == summary("sweep/0")["alarm_rate"]
    rows = (
        {"item_id": t.item_id, "correct": t.correct, "truncated": t.truncated}
        | {"token_ids": t.token_ids, "prompt_ids": t.prompt_ids}
        | {"plain_entropy": t.plain_entropy.tolist(), "plain_logprob": t.plain_logprob.tolist()}
        for t in read_traces("sweep/0")
    )
    Path("theirs.jsonl").write_text("\n".join(map(json.dumps, rows)))
    cli(*replaying, "traces=theirs.jsonl", "out=imported")
    assert summary("imported")["tokens_saved"] == summary("replay")["tokens_saved"]
    cli("report", "runs=sweep", "out=sweep")

    cli("eval", *keys, "data.limit=3", "out=usual")
    assert "plain_scores=true" in cli(*replaying, "traces=usual", status=2).err
    assert "calibration=auto" in cli("eval", *keys, "detector=mgtb", status=2).err
    assert "calibration=auto" in cli("rescore", "traces=alone", "detector=mgtb", status=2).err
