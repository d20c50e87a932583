import numpy as np
import pytest

from ecusum_fast import replay
from ecusum_fast.engine.controller import Controller
from ecusum_fast.engine.sequence import Request
from ecusum_fast.kernels.decode_step.layout import CUSUM_ALARM, E_PROCESS_ALARM
from ecusum_fast.models.vocabulary import Vocabulary
from ecusum_fast.monitor.detectors import ECusum, EProcess
from ecusum_fast.policies import BUILT_IN
from ecusum_fast.recipe import Recipe
from ecusum_fast.settings import Sampling
from tests.helpers import EOS, JUMPY, random_prompts

MARKER, CUE = "Wait, let me re-check the previous step.", "\n\nThe final answer is \\boxed{"


class Script:
    """Feeds a controller made-up records, a byte a token, with log E = the number of draws."""

    def __init__(self, tokenizer, policy, prompt="Q", limit=500, detector=None, **changes):
        self.vocabulary = Vocabulary(tokenizer, 257)
        recipe = Recipe(
            sampling=Sampling(max_new_tokens=limit),
            policy=BUILT_IN[policy].changed(**changes),
            detector=detector or ECusum(),
        )
        self.controller = Controller(recipe, self.vocabulary, 10_000)
        self.sequence = self.controller.start(Request(0, "0", 0, self.vocabulary.encode(prompt)))

    def say(self, text, alarm=0, entropy=1.0):
        ids = self.vocabulary.encode(text)
        for index, token in enumerate(ids, start=1):
            flags = alarm if index == len(ids) else 0
            record = [token, entropy, -1, 0, 0, 0, 2.0, self.sequence.draws + 1, flags]
            if not self.sequence.finish_reason:
                self.controller.accept(self.sequence, record)
        return self.controller.finish(self.sequence)


def test_ecusum_backtracks_then_adds_the_marker_then_only_records(tokenizer):
    script = Script(tokenizer, "ecusum", backtrack=3, budget=2)
    sequence = script.sequence
    assert script.say("abcdefg", CUSUM_ALARM).text == "abcd"
    assert (sequence.cusum, sequence.latest("log_e"), sequence.draws) == (0, 4, 7)
    assert sequence.settings.min_p == 0.025
    assert script.say("hi", CUSUM_ALARM).text == "abc" + MARKER
    trace = script.say("jk", CUSUM_ALARM)
    assert trace.text == "abc" + MARKER + "jk"
    assert trace.alarms == [6, 5, 44]
    assert trace.generated_tokens == 11 + len(MARKER)
    steps = [(s.position, s.action, "".join(s.dropped.pieces)) for s in trace.interventions]
    assert steps == [(4, "backtrack", "efg"), (3, "backtrack+marker", "dhi")]
    assert trace.forced.tolist() == [False] * 3 + [True] * len(MARKER) + [False] * 2
    assert set(trace.log_e[trace.forced]) == {3}
    assert not np.any([trace.entropy, trace.a, trace.cusum], where=trace.forced)


def test_a_backtrack_never_cuts_the_prompt_and_min_p_is_capped(tokenizer):
    script = Script(tokenizer, "no_marker", prompt="prompt", min_p_scale=100)
    for _ in range(2):
        assert script.say("abc", CUSUM_ALARM).text == ""
    assert script.vocabulary.decode(script.sequence.tokens) == "prompt"
    assert script.sequence.settings.min_p == 1


def test_no_half_character_stands_before_an_injection(tokenizer):
    script = Script(tokenizer, "ecusum", backtrack=2)
    script.say("xy", CUSUM_ALARM)
    assert script.say("a€b", CUSUM_ALARM).text == "a" + MARKER


def test_eos_ends_a_sequence_even_with_an_alarm(tokenizer):
    trace = Script(tokenizer, "ecusum").say("ab<eos>", CUSUM_ALARM)
    assert (trace.finish_reason, trace.token_ids[-1], trace.alarms) == ("eos", EOS, [2])
    assert not trace.interventions


def test_a_marker_never_passes_the_token_budget(tokenizer):
    script = Script(tokenizer, "ecusum", limit=10, backtrack=2)
    script.say("abcd", CUSUM_ALARM)
    script.say("efgh", CUSUM_ALARM)
    trace = script.say("0123456789")
    assert (trace.text, trace.finish_reason) == ("abef012345", "length")


def test_the_chosen_detector_s_alarm_is_the_one_that_acts(tokenizer):
    script = Script(tokenizer, "no_marker", detector=EProcess(), backtrack=1)
    assert script.say("ab", CUSUM_ALARM).text == "ab"
    assert script.say("cd", E_PROCESS_ALARM).text == "abc"


@pytest.mark.parametrize(
    ("prompt", "said", "closing"),
    [("<think>", "hm", "\n</think>"), ("<think>", "</think>so", ""), ("Q", "hm", "")],
)
def test_terminate_closes_an_open_block_and_allows_a_short_answer(tokenizer, prompt, said, closing):
    script = Script(tokenizer, "terminate", prompt, answer_tokens=3)
    script.say(said, CUSUM_ALARM)
    script.say("4")
    trace = script.say("2", CUSUM_ALARM) and script.say("}more")
    assert trace.text == said + closing + CUE + "42}"
    assert [step.action for step in trace.interventions] == ["terminate"]


def test_fallback_terminates_when_interventions_or_tokens_run_out(tokenizer):
    spent = Script(tokenizer, "block", budget=1, fallback=True)
    spent.say("abc", CUSUM_ALARM)
    assert spent.say("de", CUSUM_ALARM).text == "de" + CUE
    late = Script(tokenizer, "ecusum", limit=100, fallback=True, fallback_tokens=40)
    assert late.say("x" * 62).text == "x" * 60 + CUE + "xx"


def test_early_exit_follows_the_entropy_ratio_and_not_the_alarm(tokenizer):
    script = Script(tokenizer, "early_exit", window=2)
    assert script.say("abcdef", CUSUM_ALARM).text == "abcdef"
    # After one 3 the ratio is 2 / (9 / 7); after two, 3 / (12 / 8) = 2, which is not above 2.
    assert script.say("gh", entropy=3).text == "abcdefgh"
    assert script.say("i", entropy=9).text == "abcdefghi" + CUE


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
