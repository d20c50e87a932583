"""Control over a server equals control in the native engine, on a model that both can run."""

import asyncio
import math
import time

import numpy as np
import pytest

from ecusum_fast import UsageError, replay
from ecusum_fast.monitor.detectors import BUILT_IN
from ecusum_fast.monitor.detectors.packed import pack
from ecusum_fast.monitor.scores import SCORES
from ecusum_fast.policies import Action, Policy
from ecusum_fast.policies.exits.settings import CUE
from tests.exits.thinker import thinker
from tests.puppets import TURN, perform, words
from tests.remote.mocks import KINDS

BOXED = [f"What is {number}? Put it in \\boxed{{}}." for number in range(5)]
LOOP = words(90) + " And once more, again." * 40


def looper(think):
    lines = {TURN: f"<open>{LOOP}<close>Done.", "re-check the previous step.": " Fine.<close>7"}
    return think.writer(lines | {"<close>": "It is 7.", "answer is \\boxed{": "7}"})


def outline(trace):
    steps = [(s.position, s.action, s.injected, s.dropped.token_ids) for s in trace.interventions]
    probes = [(probe.position, probe.answer, probe.token_ids) for probe in trace.probes]
    return trace.token_ids, trace.text, trace.finish_reason, trace.alarms, steps, probes


CONTROLS = {
    "vanilla": (looper, {}),
    "paper": (looper, {"control": "paper", "mu0": 0.1, "tau": 3, "backtrack": 20}),
    "guard": (looper, {"policy": "guard", "detector": "redundancy", "tau": 60}),
    "write up": (looper, {"policy": "guard", "detector": "cycle", "ending": "write_up"}),
    "restart": (looper, {"policy": "restart", "detector": "length", "cap": 50, "budget": 2}),
    "budget": (looper, {"thinking_budget": 70}),
    "stop string": (looper, {"stop": "more", "stop_in": "all"}),
    "record": (thinker, {"exit": "record", "exit_gap": 20}),
    "exit": (thinker, {"exit": "probe", "exit_tau": -0.05, "exit_gap": 20}),
    "exit, reply": (thinker, {"exit": "dynasor", "exit_ending": "write_up", "exit_gap": 20}),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", CONTROLS)
def test_a_control_acts_as_in_the_native_engine(name, kind, think, serve, connect, monkeypatch):
    puppet, keywords = CONTROLS[name]
    keywords, prompts = keywords | {"max_new_tokens": 400}, BOXED[: 3 if puppet is thinker else 1]
    remote = connect(serve(kind, puppet(think))).generate(prompts, **keywords)
    perform(monkeypatch, puppet(think))
    native = think.decoder().generate(prompts, **keywords)
    assert list(map(outline, remote)) == list(map(outline, native))
    assert name in ("vanilla", "stop string", "record") or any(t.interventions for t in remote)
    for ours, theirs in zip(native, remote, strict=True):
        assert theirs.generated_tokens >= ours.generated_tokens
        for score in SCORES if theirs.has_entropy else SCORES[2:]:
            np.testing.assert_allclose(getattr(theirs, score), getattr(ours, score), atol=1e-3)
        confidences = [[probe.confidence for probe in t.probes] for t in (ours, theirs)]
        np.testing.assert_allclose(*confidences, atol=1e-4)


@pytest.mark.parametrize("name", [name for name in BUILT_IN if not BUILT_IN[name].objection])
def test_every_detector_alarms_where_its_replay_does(name, serve, connect):
    server, detector = serve(), BUILT_IN[name]
    decoder, keywords = connect(server), {"policy": "vanilla", "max_new_tokens": 200, "min_p": 0.6}
    (first,) = decoder.generate("Go", detector=detector, mu0=0.01, **keywords)
    watched = detector.changed(mu0=0.01)
    scores = replay(**first.for_replay(), detector=watched)
    values = watched.replayed(scores)
    tau = float(np.median(np.unique(values)[-2:]))
    (trace,) = decoder.generate("Go", detector=watched, tau=tau, **keywords)
    assert trace.alarms[0] == np.argmax(values >= tau)
    np.testing.assert_allclose(trace.cusum, scores.cusum, atol=1e-5)
    needs_entropy = name not in ("redundancy", "cycle", "length")
    assert trace.has_entropy == needs_entropy == (server.requests[0]["logprobs"] == 20)


def test_a_retry_asks_with_the_kept_tokens_new_noise_and_the_new_min_p(serve, connect):
    server = serve()
    keywords = {"detector": "length", "cap": 30, "backtrack": 10, "budget": 1}
    (trace,) = connect(server).generate("Go", "no_marker", max_new_tokens=60, **keywords)
    first, second = server.requests
    assert second["prompt"] == first["prompt"] + trace.token_ids[:21]
    assert (first["min_p"], second["min_p"], second["max_tokens"]) == (0.05, 0.025, 39)
    assert first["seed"] != second["seed"]
    assert trace.interventions[0].dropped.token_ids != trace.token_ids[21:31]


def test_noise_depends_on_the_seed_the_item_and_the_sample(serve, connect):
    decoder = connect(serve())

    def texts(seed):
        return [t.text for t in decoder.generate(["Go", "Go"], seed=seed, n=2, max_new_tokens=30)]

    assert texts(0) == texts(0) and len({*texts(0), *texts(1)}) == 8


def test_a_sequence_goes_on_during_a_probe_and_an_exit_pays_for_that(think, serve, connect):
    cue = think.ids(CUE)

    async def slow_probes(body, count):
        if body["prompt"][-len(cue) :] == cue and not count:
            while server.drawing > 1:  # until the stream has ended
                await asyncio.sleep(0.005)

    decoder = connect(server := serve("vllm", thinker(think)))
    keywords = {"max_new_tokens": 400, "exit_gap": 20}
    (whole,) = decoder.generate(BOXED[0], **keywords)
    server.hook = slow_probes
    (trace,) = decoder.generate(BOXED[0], exit="dynasor", **keywords)
    assert trace.exit_position == trace.probes[-1].position < len(whole.token_ids) - 40
    assert [probe.position for probe in trace.probes] == sorted(p.position for p in trace.probes)
    injected = trace.interventions[0].injected
    assert trace.generated_tokens == len(whole.token_ids) + trace.probe_tokens + injected


@pytest.mark.parametrize("kind", KINDS)
def test_a_marker_penalty_is_sent_as_a_bias(kind, think, serve, connect):
    def either(context):
        return {think.ids("a")[0]: 0.0, think.ids("b")[0]: -1.0}

    keywords = {"words": ("a",), "from_start": True, "penalty": 2.0, "tau": 1e9}
    decoder = connect(serve(kind, either))
    (trace,) = decoder.generate("Go", "marker_penalty", max_new_tokens=80, **keywords)
    chance = 1 / (1 + math.exp(1 / 0.6))  # of "a", whose logit now lies 1 under the other's
    assert 0 < trace.text.count("a") < 30
    np.testing.assert_allclose(np.exp(trace.logprob.min()), chance, atol=1e-4)


def test_a_policy_of_ones_own_that_blocks_is_refused_when_it_acts(serve, connect):
    class Blocking(Policy):
        name: str = "mine"

        def on_alarm(self, progress):
            return Action("block", block_tokens=5)

    with pytest.raises(UsageError, match="n-gram"):
        connect(serve()).generate("Go", Blocking(), detector="length", cap=5)


def test_a_stream_that_is_left_or_replaced_stops_the_server(serve, connect):
    decoder = connect(server := serve())
    server.hook = lambda body, count: asyncio.sleep(0.05 * (len(body["prompt"]) > 20))
    prompts, keywords = ["Go", "A prompt that is slow"], {"max_new_tokens": 200}
    replaced = decoder.stream(prompts, **keywords)
    next(replaced)
    left = decoder.stream(prompts, **keywords)
    next(left)
    with pytest.raises(UsageError, match="one at a time"):
        next(replaced)
    del left
    deadline = time.monotonic() + 5
    while server.drawing:
        assert time.monotonic() < deadline
        time.sleep(0.01)


def test_it_works_inside_a_running_event_loop(serve, connect):
    async def as_in_a_notebook():
        return connect(serve()).generate("Go", max_new_tokens=5)

    assert len(asyncio.run(as_in_a_notebook())[0].token_ids) == 5


def test_what_needs_the_weights_is_refused(serve, connect):
    decoder = connect(serve())
    with pytest.raises(UsageError, match=r"Decoder\.score"):
        decoder.score("a", "b")
    with pytest.raises(UsageError, match="update_weights"):
        decoder.update_weights({})


def test_mgtb_is_refused_by_name_and_lots_need_no_entropies(serve, connect):
    decoder = connect(server := serve())
    for keywords in {"policy": "mgtb"}, {"control": "mgtb", "policy": "stop"}:
        with pytest.raises(UsageError, match="rules out (policy|detector)=mgtb"):
            decoder.generate("Go", **keywords)
    assert not server.requests
    lots = BUILT_IN["random"].changed(table=[pack([1, 20, 5])])
    (trace,) = decoder.generate(
        "Go", "no_marker", detector=lots, rewind="change_point", max_new_tokens=40
    )
    assert (trace.alarms, trace.interventions[0].position, trace.has_entropy) == ([20], 16, False)
