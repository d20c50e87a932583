"""What a controller tells its back end, in cases that were worked out by hand."""

import pytest

from ecusum_fast.control import commands as do
from ecusum_fast.control.controller import Controller
from ecusum_fast.control.rules import Rules
from ecusum_fast.policies import Block, ECusumPolicy, Policy
from ecusum_fast.recipe import Recipe
from tests.control.scripting import ASKS_FOR_A_BOX, EOS, Script, encode, vocabulary

THINKING = f"{ASKS_FOR_A_BOX}\n<think>"
TAGS = {"tags": ("<think>", "</think>")}
EXIT = {"name": "probe", "tau": -0.1, "gap": 4, "cue": "\\boxed", "words": ["Wait"]}
ALARM = 9.0


def test_vanilla_wants_to_be_woken_only_by_an_ending():
    script = Script(sampling={"max_new_tokens": 7, "stop_token_ids": [5]})
    assert script.commands == [do.SetSampling(0.05, 0), do.WakeAt(7, {EOS, 5, do.NO_TOKEN})]
    script.say("abcdef", ALARM)
    assert len(script.commands) == 2
    assert script.say("g").finish_reason == "length" and script.commands[2:] == [do.Finish()]


def test_a_backtrack_is_a_cut_and_new_sampling():
    script = Script(policy=Block(backtrack=2, block_tokens=10))
    script.say("abcde", ALARM)
    assert script.commands[2:4] == [do.Cut(3), do.SetSampling(0.025, 0, 13, 4)]


def test_a_budget_wakes_it_at_its_last_token_and_injects_the_closing_tag():
    script = Script(THINKING, reasoning=TAGS | {"budget": 3})
    assert script.wake.length == 3
    script.say("abc")
    assert [do.Cut(3), do.Inject(encode("</think>"))] == script.commands[-3:-1]
    at_once = Script(THINKING, reasoning=TAGS | {"budget": 0})
    assert at_once.tokens == encode("</think>")


def test_a_doubtful_probe_is_taken_back_and_a_sure_one_exits():
    script = Script(THINKING, reasoning=TAGS, exit=EXIT)
    script.say("It is 3. Wait")
    assert script.probe == do.StartProbe(8, encode("\\boxed"), encode("{"))
    assert script.answer("{3} and so on", logprob=-1).text == "It is 3. Wait" and not script.probe
    script.say(", 4. Wait")
    assert script.probe.guess == encode("{3")
    trace = script.answer("{4}")
    assert (trace.text, trace.exit_position) == ("It is 3. Wait, 4.\n</think>\\boxed{4}", 17)
    assert trace.generated_tokens == 22 + 2 * 9 + len("\n</think>\\boxed{4}") and script.finished


def test_a_reused_trace_comes_as_an_injection_up_to_the_first_intervention():
    vanilla = Script(THINKING, reasoning=TAGS).say("abcdefgh")
    script = Script(THINKING, vanilla, reasoning=TAGS | {"budget": 5})
    assert script.tokens == encode("abcde</think>")
    assert script.controller.trace().reused_tokens == 5


def test_broken_logits_and_an_empty_prompt_finish_with_an_error():
    script = Script()
    assert script.controller.feed(do.NO_TOKEN, [0.0] * 9) == [do.Finish()]
    assert "NaN" in script.controller.trace().error
    assert Script("").finished


def test_a_policy_that_raises_fails_its_transcript_only_if_errors_are_contained():
    class Faulty(Policy):
        name: str = "faulty"

        def on_token(self, progress):
            raise KeyError("oops")

    rules = Rules(Recipe(policy=Faulty()), vocabulary(), 99)
    contained = Controller(rules, [1], contains_errors=True)
    assert contained.feed(1, [0.0] * 9) == [do.Finish()] and "oops" in contained.trace().error
    with pytest.raises(KeyError):
        Controller(rules, [1]).feed(1, [0.0] * 9)


def stopped_text(stop, texts, **policy):
    """`None` stands for a token that raises an alarm."""
    script = Script(
        "EN", sampling={"stop": stop, "ignore_eos": True}, policy=ECusumPolicy(**policy)
    )
    for text in texts:
        trace = script.say(text or "_", 2.0 if text else ALARM)
    return trace.text if trace.finish_reason == "stop" else None


def test_stop_strings_follow_backtracks_and_characters():
    assert stopped_text("END", ["D, not from the prompt"]) is None
    assert stopped_text("END", ["a EN", None, "D"], backtrack=2) is None
    assert stopped_text("END", ["a ENx", None, "D b"], backtrack=2) == "a "
    assert stopped_text("é終", ["ée é終 b"]) == "ée "
    assert stopped_text(["bc", "abc"], ["xabcd"]) == "x"
    assert stopped_text("ab", ["xa", "<eos>" * 20, "b"]) == "x"
    assert stopped_text("<eos>", ["x<eos>y"]) == "x"
    injected = ["ab", None, "c", None, "d re-check"]
    assert stopped_text("check", injected, backtrack=1).endswith("previous step.d re-")
