"""Every detector decodes as it replays."""

from dataclasses import replace

import numpy as np
import pytest

from ecusum_fast import Decoder, replay
from ecusum_fast.monitor import detectors as d
from ecusum_fast.monitor.detectors.redundancy_sums import KNOWN
from ecusum_fast.policies import ECusumPolicy
from ecusum_fast.recipe import Recipe
from ecusum_fast.scheduling.sequence import Request
from ecusum_fast.settings import Sampling
from ecusum_fast.traces.trace import noise_key
from tests.control.fitted import FITTED
from tests.helpers import assert_same_traces, random_prompts, tiny_model


class Plain(d.Detector):
    """A user's own, which knows nothing of decoding."""

    name: str = "plain"

    def statistic(self, scores):
        return scores.cusum + np.cumsum(scores.token_ids % 7 == 0) / 100


class Stepwise(d.Incremental):
    name: str = "stepwise"

    def advance(self, scores, start, end, values, memory):
        for t in range(start, end):
            values[t] = (values[t - 1] if t and t not in scores.resets else 0) + scores.entropy[t]


class Doubled(d.ECusum):
    def statistic(self, scores):
        return 2 * super().statistic(scores)


class Halved(d.Redundancy):
    def statistic(self, scores):
        return super().statistic(scores) / 2


REPEATS = {"stale_ngram": 2, "drift": 0.1, "loop_ngram": 3, "loop_count": 3, "tau": 6}
DETECTORS = [
    d.ECusum(mu0=0.02, tau=0.6),
    d.EProcess(mu0=0.02, tau=0.6),
    d.ShiryaevRoberts(mu0=0.02, run_length=60),
    d.Martingale(tau=0.2),
    d.EntropyRatio(window=4, ratio=1.4),
    d.Length(cap=50),
    d.Positional(mu0=0.05, horizon=20, tau=0.6),
    d.Redundancy(**REPEATS),
    d.Cycle(shortest=1, longest=8, copies=2),
    *FITTED,
    Plain(mu0=0.02, tau=0.6),
    Stepwise(tau=30),
    Doubled(mu0=0.02, tau=1.2),
    Halved(**REPEATS),
]
SAMPLING = Sampling(max_new_tokens=120, temperature=0.2, ignore_eos=True)
PROMPTS = random_prompts(*range(2, 10))
each_detector = pytest.mark.parametrize("detector", DETECTORS, ids=lambda x: type(x).__name__)


@pytest.fixture(scope="module")
def cramped(tokenizer):
    return Decoder(tiny_model(), tokenizer, device="cpu", kv_tokens=400)


def decode(decoder, recipe, vanilla=None):
    requests = (
        Request(i, str(i), 0, prompt, vanilla and vanilla[i]) for i, prompt in enumerate(PROMPTS)
    )
    steps = decoder.start(recipe).stream(requests)
    return sorted((trace for step in steps for trace in step), key=lambda trace: trace.index)


def replayed(detector, trace, tokens, resets, attempt):
    scores = replay(**tokens.for_replay(), resets=resets, detector=detector)
    key = noise_key(0, trace.item_id, 0)
    return detector.statistic(
        replace(scores, prompt_ids=trace.prompt_ids, attempt=attempt, key=key)
    )


def replayed_alarms(detector, trace):
    """Walk through every attempt, and note each drawn token at which the threshold is reached."""
    attempts = [*reversed([*trace.attempts()]), (trace, trace.resets)]
    alarms, starts = [], [0, *(step.position for step in trace.interventions)]
    for attempt, (start, (tokens, resets)) in enumerate(zip(starts, attempts, strict=True)):
        above, was = replayed(detector, trace, tokens, resets, attempt) >= detector.threshold, False
        for t in range(start, len(above)):
            if not tokens.forced[t]:
                alarms += [t] * int(above[t] and not was)
                was = above[t]
    return alarms


def test_the_list_has_every_built_in_detector():
    assert {detector.name for detector in DETECTORS} >= set(d.BUILT_IN)


@each_detector
@pytest.mark.parametrize("rewind", ["fixed", "change_point"])
def test_live_statistics_and_alarms_equal_replay_s(cramped, detector, rewind, monkeypatch):
    policy = ECusumPolicy(backtrack=7, rewind=rewind, marker="Hm.")
    generation = cramped.start(Recipe(sampling=SAMPLING, detector=detector, policy=policy))
    scheduler = generation.backend.scheduler
    preempt, preempted, traces = scheduler.preempt, [], []
    monkeypatch.setattr(scheduler, "preempt", lambda s: (preempted.append(s), preempt(s))[1])
    requests = (Request(i, str(i), 0, prompt) for i, prompt in enumerate(PROMPTS))
    for step, finished in enumerate(generation.stream(requests)):
        traces += finished
        for sequence in (s for s in scheduler.running if step % 7 == 0 and not s.slot_is_stale):
            sequence.catch_up()
            now = sequence.controller.trace(item_id=sequence.request.item_id)
            stored = now.log_e if detector.name == "e_process" else now.cusum
            expected = replayed(detector, now, now, now.resets, len(now.interventions))
            watch = sequence.watch
            if watch.address:  # It keeps two sums in place of values, and those may lag.
                known = min(watch._counts[KNOWN], sequence.kept)
                live, expected = (
                    watch._memory[3][:known] @ [1, detector.loop_weight],
                    expected[:known],
                )
            else:
                live = stored if watch.column else watch.values[: sequence.kept]
            np.testing.assert_allclose(live, expected, atol=1e-4)
    steps = [step for trace in traces for step in trace.interventions]
    assert preempted and any(s.injected for s in steps) and any(s.dropped.token_ids for s in steps)
    for trace in traces:
        assert trace.alarms == replayed_alarms(detector, trace)


@each_detector
def test_a_shared_vanilla_run_changes_nothing(decoder, detector):
    vanilla = decode(decoder, Recipe(sampling=SAMPLING, plain_scores=detector.needs_plain))
    policy = ECusumPolicy(rewind="change_point", budget=2)
    recipe = Recipe(sampling=SAMPLING, detector=detector, policy=policy)
    shared = decode(decoder, recipe, vanilla)
    assert all(t.reused_tokens for t in shared) and any(t.interventions for t in shared)
    assert_same_traces(shared, decode(decoder, recipe))
