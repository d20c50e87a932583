"""Feeding quiet tokens in bulk must give what feeding each one does."""

import random
import subprocess
import sys
from collections import Counter
from pathlib import Path

import numpy as np
import pytest

from ecusum_fast.monitor import detectors
from ecusum_fast.monitor.watch import look_ahead_together, watch_for
from ecusum_fast.policies import BUILT_IN
from tests.control.fitted import FITTED
from tests.control.scripting import ASKS_FOR_A_BOX, Script, encode

PHRASES = ["So it is 3. ", "Wait", "Hmm, ", "é終", "\n\n", "\n", "x = y + z", "no. ", "END", "}"]
RARE = ["</think>", "\n<think>", "\\boxed{7}", "<eos>"]
THRESHOLDS = {"redundancy": 6, "length": 90, "cycle": 3, "entropy_ratio": 1, "martingale": 0.4}
QUICK = {"loop_tokens": 40, "window": 9, "ratio": 1.3, "fallback_tokens": 30, "answer_tokens": 9}


def random_case(seed):
    """A prompt and a recipe, and the token and the scores of each draw."""
    draw, policies = random.Random(seed), [*BUILT_IN.values()]
    policy, name = policies[seed % len(policies)], draw.choice([*detectors.BUILT_IN])
    detector = next((each for each in FITTED if each.name == name), None)
    detector = detector or detectors.BUILT_IN[name].changed(tau=THRESHOLDS.get(name, 3.0), mu0=0.3)
    changes = QUICK | {"backtrack": draw.choice([0, 5, 40]), "fallback": draw.random() < 0.5}
    changes |= {"rewind": draw.choice(["fixed", "change_point"]), "budget": draw.randrange(3)}
    exits = draw.choice(["none", "none", "record", "probe", "dynasor"])
    recipe = {
        "policy": policy.changed(**{k: v for k, v in changes.items() if k in dict(policy)}),
        "detector": detector,
        "sampling": {"max_new_tokens": 400, "stop": draw.choice([[], [], ["END}"], ["終\n"]])},
        "reasoning": {"tags": ("<think>", "</think>"), "budget": draw.choice([None, None, 0, 60])},
        "exit": {"name": exits, "tau": -0.5 if exits == "probe" else None, "gap": 25}
        | {"places": draw.choice(["auto", "token"]), "ending": draw.choice(["auto", "write_up"])},
    }
    text = "".join(
        draw.choice(RARE)
        if draw.random() < 0.04
        else draw.choice(PHRASES) * draw.choice([1] * 9 + [25])
        for _ in range(300)
    )
    tokens, noise = encode(text), np.random.default_rng(seed)
    scores = noise.random((len(tokens), 9), np.float32)
    scores[:, 5:7] = np.abs(noise.normal(0, 0.4, (len(tokens), 2)).cumsum(0)) % 4
    prompt = draw.choice([ASKS_FOR_A_BOX, "Write."]) + draw.choice(["", "\n<think>", "\n<think>"])
    return prompt, recipe, tokens, scores


def is_quiet(script, length, run, scores, together):
    """This is `WakeAt`'s definition."""
    wake, watch = script.wake, script.controller.watch
    if together and watch.address:
        (state,) = look_ahead_together([watch.address], np.array(run), np.array([[0, len(run)]]))
    else:
        state = watch.look_ahead(run, scores)
    waking = [t for t in run if t in wake.token_ids or (wake.token_test and wake.token_test(t))]
    return state == watch.alarming and length < wake.length and not waking


def decode(seed, bulk, counts):
    prompt, recipe, tokens, scores = random_case(seed)
    script, sizes = Script(prompt, **recipe), random.Random(seed)
    fed = drawn = 0
    while not script.finished:
        if script.probe:
            position = script.probe.position
            script.answer(f"{{{position % 2}}}", logprob=-(position % 7) / 10)
            continue
        end = drawn + sizes.choice([1, 1, 2, 9])
        length = len(script.tokens) + end - fed
        if bulk and is_quiet(script, length, tokens[drawn:end], scores[drawn:end], seed % 2):
            drawn = end
            continue
        if fed < drawn:
            counts["quiet"] += drawn - fed
            script.tokens += tokens[fed:drawn]
            script.controller.feed_quiet(tokens[fed:drawn], scores[fed:drawn])
        while drawn < end:
            fed = drawn = drawn + 1
            counts["woken"] += bulk
            if script.feed(tokens[drawn - 1], scores[drawn - 1].tolist()):
                break
    return script.controller.trace(), script.sampling


def outline(trace):
    steps = [(s.position, s.action, s.injected, s.dropped.token_ids) for s in trace.interventions]
    arrays = [getattr(trace, name).tolist() for name in ("entropy", "cusum", "log_e", "forced")]
    ending = trace.finish_reason, trace.generated_tokens, trace.exit_position
    return (
        trace.token_ids,
        trace.text,
        trace.reply,
        trace.alarms,
        trace.probes,
        steps,
        arrays,
        ending,
    )


def test_bulk_and_plain_feeding_give_the_same_trace():
    counts = Counter()
    for seed in range(300):
        (plain, sampling), (bulk, same) = (decode(seed, way, counts) for way in (False, True))
        assert outline(bulk) == outline(plain) and same == sampling, seed
        counts.update([plain.finish_reason, *(step.action for step in plain.interventions)])
    assert min(counts["quiet"], counts["woken"]) > 10_000
    actions = "backtrack+marker restart terminate write_up end_loop thinking_budget exit"
    assert all(counts[event] for event in [*actions.split(), "eos", "stop", "length", "alarm"])


@pytest.mark.slow
def test_these_tests_run_where_torch_cannot_be_imported():
    here = Path(__file__).parent
    options = [str(here), "--noconftest", "-q", "-p", "no:cacheprovider", "-k", "not torch"]
    script = f"import sys, pytest; sys.modules['torch'] = None; sys.exit(pytest.main({options}))"
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize("threshold", [40.5, 700.5, 2500.5])
def test_a_watch_that_puts_work_off_alarms_where_counting_does(threshold):
    """The text is long enough for the index to grow twice, and tight loops make the sum leap."""
    draw, tokens = random.Random(threshold), []
    while len(tokens) < 7000:
        tokens += draw.choices(range(50), k=draw.choice([1, 3, 300])) * draw.choice([1, 1, 2, 90])
        del tokens[7000:]
    counts, level, loop, alarming = Counter(), 0.0, 0.0, []
    for end in range(1, len(tokens) + 1):
        short, long = ((n, *tokens[end - n : end]) if end >= n else (n, end) for n in (12, 32))
        counts.update([short, long])
        level = level + (counts[short] > 1) + 0.05
        loop = max(0.0, loop + (counts[long] >= 5) - 0.85)
        alarming.append(level + 40 * loop >= threshold)

    watch, start = watch_for(detectors.Redundancy(tau=threshold), len(tokens) + 9), 0
    while run := tokens[start : start + draw.choice([1, 1, 4])]:
        if draw.random() < 0.01:  # A few tokens are drawn and dropped.
            look_ahead_together([watch.address], np.array([7, 7, 7]), np.array([[0, 3]]))
            watch.splice(start, [], [], [0.0] * 9)
        (state,) = look_ahead_together([watch.address], np.array(run), np.array([[0, len(run)]]))
        expected = set(alarming[start : start + len(run)])
        assert {state} == (expected if len(expected) == 1 else {None}), start
        start += len(run)
    assert len(set(alarming)) == 2
