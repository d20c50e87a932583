import numpy as np
import pytest

from ecusum_fast.monitor.detectors import Cycle, ECusum, EProcess, Redundancy
from ecusum_fast.policies import BUILT_IN
from tests.control.scripting import ASKS_FOR_A_BOX, EOS, Script, encode

MARKER, CUE = "Wait, let me re-check the previous step.", "\n\nThe final answer is \\boxed{"
ALARM = 9.0  # a statistic above the default threshold


def under(policy, prompt=ASKS_FOR_A_BOX, limit=500, detector=None, **changes):
    chosen = {"policy": BUILT_IN[policy].changed(**changes), "detector": detector or ECusum()}
    return Script(prompt, sampling={"max_new_tokens": limit}, **chosen)


def test_ecusum_backtracks_then_adds_the_marker_then_only_records():
    script = under("ecusum", backtrack=3, budget=2)
    transcript = script.controller.transcript
    marker = "\n\n" + MARKER  # It starts a paragraph, after the last end of a line.
    assert script.say("ab\ndefg", ALARM).text == "ab\nd"
    assert (*transcript.running_sums(), transcript.drawn_tokens) == pytest.approx((0, 0.04, 7))
    assert script.sampling.min_p == 0.025
    assert script.say("hi", ALARM).text == "ab" + marker
    trace = script.say("jk", ALARM)
    assert trace.text == "ab" + marker + "jk"
    assert trace.alarms == [6, 5, 45]
    assert trace.generated_tokens == 11 + 1 + len(MARKER)
    steps = [(s.position, s.action, "".join(s.dropped.pieces)) for s in trace.interventions]
    assert steps == [(4, "backtrack", "efg"), (3, "backtrack+marker", "dhi")]
    assert trace.forced.tolist() == [False] * 3 + [True] * (1 + len(MARKER)) + [False] * 2
    assert set(trace.log_e[trace.forced]) == {np.float32(0.03)}
    assert not np.any([trace.entropy, trace.a, trace.cusum], where=trace.forced)


def test_a_backtrack_never_cuts_the_prompt_and_min_p_is_capped():
    script = under("no_marker", prompt="prompt", min_p_scale=100)
    for _ in range(2):
        assert script.say("abc", ALARM).text == ""
    assert script.controller.transcript.tokens == encode("prompt")
    assert script.sampling.min_p == 1


def test_no_half_character_stands_before_an_injection():
    script = under("ecusum", backtrack=2)
    script.say("xy", ALARM)
    assert script.say("a" * 70 + "€b", ALARM).text == "a" * 70 + "\n\n" + MARKER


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
def test_a_marker_follows_a_boundary_and_starts_a_paragraph(kept, dropped, breaks):
    script = under("ecusum", backtrack=2)
    script.say("xy", ALARM)
    trace = script.say(kept + dropped + "zz", ALARM)
    expected = "\n" * breaks + MARKER
    assert trace.text.removesuffix(expected).rstrip(" ") == kept
    assert trace.interventions[-1].injected == len(expected)


def test_restart_begins_again_with_the_same_sampling_until_its_budget_is_spent():
    script = under("restart", budget=2, rewind="change_point")
    assert script.say("a" * 200, ALARM).text == script.say("bc", ALARM).text == ""
    trace = script.say("de", ALARM)
    assert (trace.text, trace.generated_tokens, trace.alarms) == ("de", 204, [199, 1, 1])
    assert script.sampling.min_p == 0.05


def test_stop_ends_a_sequence_where_it_is():
    script = under("stop")
    trace = script.say("abc", ALARM) and script.say("d")
    assert (trace.text, trace.finish_reason, trace.truncated) == ("abc", "alarm", False)


def test_a_rewind_to_the_change_point_leaves_the_loop():
    head, loop = "Let x be 3. ", "So we add them again. "
    ends = {}
    for rewind in "fixed", "change_point":
        script = under("no_marker", detector=Redundancy(tau=400), rewind=rewind)
        (step, *_) = script.say(head + loop * 9).interventions
        ends[rewind] = step.position
    assert ends["change_point"] <= len(head + loop) < ends["fixed"]


def test_guard_drops_the_loop_and_ends_with_the_box():
    script = under("guard", ASKS_FOR_A_BOX + "\n<think>", detector=Cycle())
    script.say("Let x be 3. " + "So we add them again!\n" * 3)
    trace = script.say("\\frac{1}{2}} and more")
    assert trace.text == "Let x be 3. So we add them again!\n\n</think>" + CUE + "\\frac{1}{2}}"
    assert trace.finish_reason == "stop"


def test_guard_leaves_room_to_answer_without_any_alarm():
    script = under("guard", limit=200)
    script.say("x" * 125 + "\nSo it is 4")
    trace = script.say("42}")
    assert (trace.text, trace.truncated) == ("x" * 125 + CUE + "42}", False)


def test_eos_ends_a_sequence_even_with_an_alarm():
    trace = under("ecusum").say("ab<eos>", ALARM)
    assert (trace.finish_reason, trace.token_ids[-1], trace.alarms) == ("eos", EOS, [2])
    assert not trace.interventions


def test_a_marker_never_passes_the_token_budget():
    script = under("ecusum", limit=10, backtrack=2)
    script.say("abcd", ALARM)
    script.say("efgh", ALARM)
    trace = script.say("0123456789")
    assert (trace.text, trace.finish_reason) == ("abef012345", "length")


def test_the_chosen_detector_s_alarm_is_the_one_that_acts():
    script = under("no_marker", detector=EProcess(), backtrack=1)
    assert script.say("ab", ALARM).text == "ab"
    assert script.say("cd", log_e=ALARM).text == "abc"


@pytest.mark.parametrize(
    ("prompt", "said", "closing"),
    [("<think>", "hm", "\n</think>"), ("Q", "hm", "")],
)
def test_terminate_closes_an_open_block_and_allows_a_short_answer(prompt, said, closing):
    script = under("terminate", f"{ASKS_FOR_A_BOX}\n{prompt}", answer_tokens=3)
    script.say(said, ALARM)
    script.say("4")
    trace = script.say("2", ALARM) and script.say("}more")
    assert trace.text == said + closing + CUE + "42}"
    assert [step.action for step in trace.interventions] == ["terminate"]


def test_fallback_terminates_when_interventions_or_tokens_run_out():
    spent = under("block", budget=1, fallback=True)
    spent.say("abc", ALARM)
    assert spent.say("de", ALARM).text == "de" + CUE
    late = under("ecusum", limit=100, fallback=True, fallback_tokens=40)
    assert late.say("x" * 62).text == "x" * 60 + CUE + "xx"


def test_early_exit_follows_the_entropy_ratio_and_not_the_alarm():
    script = under("early_exit", window=2)
    assert script.say("abcdef", ALARM).text == "abcdef"
    # After one 3 the ratio is 2 / (9 / 7); after two, 3 / (12 / 8) = 2, which is not above 2.
    assert script.say("gh", entropy=3).text == "abcdefgh"
    assert script.say("i", entropy=9).text == "abcdefghi" + CUE
