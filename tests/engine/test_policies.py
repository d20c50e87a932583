import numpy as np
import pytest

from ecusum_fast import replay
from ecusum_fast.control.controller import Controller
from ecusum_fast.kernels.decode_step.layout import CUSUM_ALARM, E_PROCESS_ALARM
from ecusum_fast.models.vocabulary import Vocabulary
from ecusum_fast.monitor.detectors import Cycle, ECusum, EProcess, Redundancy
from ecusum_fast.policies import BUILT_IN
from ecusum_fast.recipe import Recipe
from ecusum_fast.scheduling.sequence import Request
from ecusum_fast.settings import Sampling
from tests.helpers import EOS, JUMPY, random_prompts

MARKER, CUE = "Wait, let me re-check the previous step.", "\n\nThe final answer is \\boxed{"

ASKS_FOR_A_BOX = "Box your answer."


class Script:
    """Feeds a controller made-up records, a byte a token, with log E = the number of draws."""

    def __init__(
        self, tokenizer, policy, prompt=ASKS_FOR_A_BOX, limit=500, detector=None, **changes
    ):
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
    marker = "\n\n" + MARKER  # It starts a paragraph, after the last end of a line.
    assert script.say("ab\ndefg", CUSUM_ALARM).text == "ab\nd"
    assert (sequence.cusum, sequence.latest("log_e"), sequence.draws) == (0, 4, 7)
    assert sequence.settings.min_p == 0.025
    assert script.say("hi", CUSUM_ALARM).text == "ab" + marker
    trace = script.say("jk", CUSUM_ALARM)
    assert trace.text == "ab" + marker + "jk"
    assert trace.alarms == [6, 5, 45]
    assert trace.generated_tokens == 11 + 1 + len(MARKER)
    steps = [(s.position, s.action, "".join(s.dropped.pieces)) for s in trace.interventions]
    assert steps == [(4, "backtrack", "efg"), (3, "backtrack+marker", "dhi")]
    assert trace.forced.tolist() == [False] * 3 + [True] * (1 + len(MARKER)) + [False] * 2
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
    assert script.say("a" * 70 + "€b", CUSUM_ALARM).text == "a" * 70 + "\n\n" + MARKER


@pytest.mark.parametrize(
    ("kept", "dropped", "breaks"),
    [
        ("She has 3 left.", " So the final meal", 2),
        ("Is it 3?", " It costs $3.50 \\text", 2),
        ('He said "no."', " Then Mr. Li ate", 2),
        ("Steps:\n", "2. Add the", 1),
        ("Done.\n\n", "Next we", 0),
        ("We get:\n", "\\[\nx = 3. \\quad\ny", 1),
        ("\\[\nx = 3\n\\]\n", "Thus", 1),
        ("好。", "然后", 2),
        ("", "Only one sentence so", 2),
        ("Far away. " + "x" * 70, "", 2),
    ],
)
def test_a_marker_follows_a_boundary_and_starts_a_paragraph(tokenizer, kept, dropped, breaks):
    script = Script(tokenizer, "ecusum", backtrack=2)
    script.say("xy", CUSUM_ALARM)
    trace = script.say(kept + dropped + "zz", CUSUM_ALARM)
    expected = "\n" * breaks + MARKER
    assert trace.text.removesuffix(expected).rstrip(" ") == kept
    assert trace.interventions[-1].injected == len(expected)


def test_restart_begins_again_with_the_same_sampling_until_its_budget_is_spent(tokenizer):
    script = Script(tokenizer, "restart", budget=2, rewind="change_point")
    assert script.say("a" * 200, CUSUM_ALARM).text == script.say("bc", CUSUM_ALARM).text == ""
    trace = script.say("de", CUSUM_ALARM)
    assert (trace.text, trace.generated_tokens, trace.alarms) == ("de", 204, [199, 1, 1])
    assert script.sequence.settings.min_p == 0.05


def test_stop_ends_a_sequence_where_it_is(tokenizer):
    script = Script(tokenizer, "stop")
    trace = script.say("abc", CUSUM_ALARM) and script.say("d")
    assert (trace.text, trace.finish_reason, trace.truncated) == ("abc", "alarm", False)


def test_a_rewind_to_the_change_point_leaves_the_loop(tokenizer):
    head, loop = "Let x be 3. ", "So we add them again. "
    ends = {}
    for rewind in "fixed", "change_point":
        script = Script(tokenizer, "no_marker", detector=Redundancy(tau=400), rewind=rewind)
        (step, *_) = script.say(head + loop * 9).interventions
        ends[rewind] = step.position
    assert ends["change_point"] <= len(head + loop) < ends["fixed"]


def test_guard_drops_the_loop_and_ends_with_the_box(tokenizer):
    script = Script(tokenizer, "guard", ASKS_FOR_A_BOX + "\n<think>", detector=Cycle())
    script.say("Let x be 3. " + "So we add them again!\n" * 3)
    trace = script.say("\\frac{1}{2}} and more")
    assert trace.text == "Let x be 3. So we add them again!\n\n</think>" + CUE + "\\frac{1}{2}}"
    assert trace.finish_reason == "stop"


def test_guard_leaves_room_to_answer_without_any_alarm(tokenizer):
    script = Script(tokenizer, "guard", limit=200)
    script.say("x" * 125 + "\nSo it is 4")
    trace = script.say("42}")
    assert (trace.text, trace.truncated) == ("x" * 125 + CUE + "42}", False)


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
    [("<think>", "hm", "\n</think>"), ("Q", "hm", "")],
)
def test_terminate_closes_an_open_block_and_allows_a_short_answer(tokenizer, prompt, said, closing):
    script = Script(tokenizer, "terminate", f"{ASKS_FOR_A_BOX}\n{prompt}", answer_tokens=3)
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
