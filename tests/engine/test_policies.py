"""The policies whose effect lies in the decode step."""

import numpy as np
import pytest

from ecusum_fast import replay
from ecusum_fast.policies import BUILT_IN
from tests.helpers import JUMPY, random_prompts


def test_block_lets_no_four_gram_repeat_while_it_holds(decoder):
    settings = {
        "temperature": 0,
        "max_new_tokens": 120,
        "ignore_eos": True,
        "mu0": 0.05,
        "tau": 0.5,
    }
    traces = decoder.generate(
        random_prompts(*range(3, 40)), "block", budget=1, backtrack=5, **settings
    )
    blocked = [trace for trace in traces if trace.interventions]
    assert len(blocked) > 3
    for trace in blocked:
        grams = [tuple(trace.token_ids[start : start + 4]) for start in range(117)]
        assert all(
            grams[i] not in grams[:i] for i in range(trace.interventions[0].position - 3, 117)
        )


def test_the_penalty_starts_at_the_first_alarm_or_the_first_token(decoder):
    prompts, settings = random_prompts(5, 9), {"max_new_tokens": 150, "ignore_eos": True, **JUMPY}
    settings |= {"words": tuple("abcdefghijklmnopqrstuvwxyz"), "penalty": 100, "budget": 1}
    letters = set(decoder.vocabulary.word_ids(settings["words"]))
    assert len(letters) == 52
    for trace in decoder.generate(prompts, "marker_penalty", **settings):
        (step,) = trace.interventions
        assert letters & set(trace.token_ids[: step.position] + step.dropped.token_ids)
        assert not letters & set(trace.token_ids[step.position :])
    for trace in decoder.generate(prompts, "marker_penalty", from_start=True, **settings):
        assert not letters & set(trace.token_ids)


@pytest.mark.parametrize("policy", BUILT_IN)
def test_replay_reproduces_the_live_scores_across_backtracks(decoder, policy):
    settings = {**JUMPY, "backtrack": 25, "max_new_tokens": 200, "temperature": 0.2}
    settings |= {"rescue": decoder, "control": "paper"} if policy == "rescue" else {}
    traces = decoder.generate(random_prompts(*range(2, 10)), policy, **settings)
    assert any(trace.alarms for trace in traces)
    for trace in traces:
        for tokens, resets in [(trace, trace.resets), *trace.attempts()]:
            scores = replay(
                tokens.token_ids, tokens.entropy, forced=tokens.forced, resets=resets, mu0=0.02
            )
            for name in ("u", "r", "a", "cusum", "log_e"):
                np.testing.assert_allclose(getattr(scores, name), getattr(tokens, name), atol=1e-5)
        dropped = sum(len(step.dropped.token_ids) for step in trace.interventions)
        assert trace.generated_tokens == len(trace.token_ids) + dropped
